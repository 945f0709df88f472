import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.lang.reflect.Method;
import java.util.Arrays;
import java.util.stream.Stream;

/**
 * {@code Repeat CLASS ARGUMENT...} runs a program once for each line of input, in a JVM that stays
 * warm. The line's words come before the arguments, and a full stop follows each run's output.
 */
public class Repeat {
    public static void main(String[] args) throws Exception {
        Method main = Class.forName(args[0]).getMethod("main", String[].class);
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            Stream<String> words = Stream.concat(Arrays.stream(line.split(" ")), Arrays.stream(args).skip(1));
            main.invoke(null, (Object) words.toArray(String[]::new));
            System.out.println(".");
        }
    }
}
