//! Where the daemon's log goes, and in what form.

use std::os::unix::fs::MetadataExt;

use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    /// Text, with the journal's priorities in place of times under systemd
    Auto,
    /// Lines for people, on standard error
    Text,
    /// One JSON object on each line of standard error
    Json,
}

/// systemd.exec(5): the variable holds the device and inode of a stream that goes to the journal.
fn writes_to_journal() -> bool {
    let stderr =
        std::fs::metadata("/proc/self/fd/2").map(|file| format!("{}:{}", file.dev(), file.ino()));
    stderr.is_ok_and(|stderr| std::env::var("JOURNAL_STREAM") == Ok(stderr))
}

pub fn start(level: LevelFilter, format: LogFormat) {
    let lines =
        || fmt::layer().with_target(false).with_writer(std::io::stderr).log_internal_errors(false);
    let output = match format {
        LogFormat::Json => lines().json().flatten_event(true).boxed(),
        LogFormat::Auto if writes_to_journal() => lines().event_format(Journal).boxed(),
        _ => lines().boxed(),
    };
    // Libraries warn of things that an operator cannot act on, such as new netlink attributes.
    tracing_subscriber::registry()
        .with(output)
        .with(EnvFilter::new(format!("slim={level}")))
        .init();
}

/// Starts each line with its priority, as sd-daemon(3) has it.
struct Journal;

impl<S, N> fmt::FormatEvent<S, N> for Journal
where
    S: tracing::Subscriber + for<'a> tracing_subscriber::registry::LookupSpan<'a>,
    N: for<'a> fmt::FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &fmt::FmtContext<'_, S, N>,
        mut line: fmt::format::Writer<'_>,
        event: &tracing::Event<'_>,
    ) -> std::fmt::Result {
        let priority = match *event.metadata().level() {
            tracing::Level::ERROR => 3,
            tracing::Level::WARN => 4,
            tracing::Level::INFO => 6,
            _ => 7,
        };
        write!(line, "<{priority}>")?;
        context.field_format().format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}
