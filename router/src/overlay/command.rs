//! Runs `nft` and `tc` on a script.

use std::io;
use std::process::Stdio;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

/// Returns what the command printed. `package` is the one that has `program`.
pub async fn run(
    package: &str,
    program: &str,
    arguments: &[&str],
    script: &str,
) -> io::Result<String> {
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().map_err(|error| {
        io::Error::new(error.kind(), format!("cannot run {program}: {error}; install {package}"))
    })?;
    let stdin = child.stdin.take();
    let feed = async {
        // If the program has gone already, its own message says why.
        if let Some(mut stdin) = stdin {
            let _ = stdin.write_all(script.as_bytes()).await;
        }
    };
    let ((), output) = tokio::join!(feed, child.wait_with_output());
    let output = output?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    let message = String::from_utf8_lossy(&output.stderr);
    let lines: Vec<_> = message
        .lines()
        .take(2)
        .map(|line| line.trim().chars().take(200).collect::<String>())
        .collect();
    Err(io::Error::other(format!("{program} said: {}", lines.join(" | "))))
}

/// One transaction.
pub async fn nft(script: &str) -> io::Result<String> {
    run("nftables", "nft", &["-f", "-"], script).await
}

/// Adding first makes the deletion succeed whether or not the table was there.
pub fn delete_table(table: &str) -> String {
    format!("add table inet {table}\ndelete table inet {table}\n")
}
