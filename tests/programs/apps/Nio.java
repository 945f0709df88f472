import java.net.InetSocketAddress;
import java.nio.ByteBuffer;
import java.nio.channels.*;

/** An echo server, or with an address its client, which registers each channel before it connects. */
public class Nio {
    public static void main(String[] args) throws Exception {
        Selector selector = Selector.open();
        int left = 20;
        if (args.length == 0) {
            ServerSocketChannel.open().bind(new InetSocketAddress(80)).configureBlocking(false)
                .register(selector, SelectionKey.OP_ACCEPT);
            System.out.println("serving");
        }
        for (int i = 0; args.length > 0 && i < left; i++) {
            SocketChannel channel = SocketChannel.open();
            channel.configureBlocking(false).register(selector, SelectionKey.OP_CONNECT);
            selector.selectNow(key -> {});
            if (channel.connect(new InetSocketAddress(args[0], 80))) {
                greet(channel.keyFor(selector));
            }
        }
        while (left > 0) {
            selector.select();
            for (SelectionKey key : selector.selectedKeys()) {
                if (key.channel() instanceof ServerSocketChannel listener) {
                    listener.accept().configureBlocking(false).register(selector, SelectionKey.OP_READ);
                } else if (key.isConnectable() && ((SocketChannel) key.channel()).finishConnect()) {
                    greet(key);
                } else if (key.isReadable()) {
                    try (SocketChannel channel = (SocketChannel) key.channel()) {
                        ByteBuffer buffer = ByteBuffer.allocate(8);
                        channel.read(buffer);
                        if (args.length == 0) {
                            channel.write(buffer.flip());
                        } else if (buffer.get(0) == 7) {
                            left--;
                        }
                    }
                }
            }
            selector.selectedKeys().clear();
        }
        System.out.println("20 echoes");
    }

    static void greet(SelectionKey key) throws Exception {
        ((SocketChannel) key.channel()).write(ByteBuffer.wrap(new byte[] {7}));
        key.interestOps(SelectionKey.OP_READ);
    }
}
