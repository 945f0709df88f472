//! `slim doctor`: what this host lacks, and how to mend it. It changes nothing.

mod cluster;
mod engines;
mod firewall;
mod kernel;

use std::path::Path;
use std::process::{Command, Stdio};

use serde::Serialize;
use slim_control::{Client, RunDir};

use crate::config::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// Slim runs, but not at its best or not for every use.
    Warning,
    Failure,
}

/// This is also the `--json` output.
#[derive(Debug, Serialize)]
pub struct Finding {
    pub subject: String,
    pub verdict: Verdict,
    pub detail: String,
    pub remedy: Option<String>,
}

impl Finding {
    fn ok(subject: &str, detail: impl Into<String>) -> Self {
        Self { subject: subject.into(), verdict: Verdict::Ok, detail: detail.into(), remedy: None }
    }

    fn warning(subject: &str, detail: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { verdict: Verdict::Warning, remedy: Some(remedy.into()), ..Self::ok(subject, detail) }
    }

    fn failure(subject: &str, detail: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { verdict: Verdict::Failure, ..Self::warning(subject, detail, remedy) }
    }

    /// Slim's errors give their remedy after a semicolon. `otherwise` is for those that do not.
    fn of_error(subject: &str, error: &dyn std::error::Error, otherwise: &str) -> Self {
        let text = error.to_string();
        let (detail, remedy) = text.split_once("; ").unwrap_or((&text, otherwise));
        Self::failure(subject, detail, remedy)
    }
}

/// What a command prints, if it is installed and succeeds.
fn output(program: &str, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The first two numbers of a version, such as `1.1.5+ds1`.
fn version(text: &str) -> Option<(u32, u32)> {
    let mut numbers = text.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

/// `file` is the daemon's configuration, if it has one.
pub fn examine(file: Option<&Path>, run_dir: Option<RunDir>) -> Vec<Finding> {
    if !rustix::process::geteuid().is_root() {
        return vec![Finding::failure(
            "user",
            "only root can try what Slim needs",
            "run `sudo slim doctor`",
        )];
    }
    let loaded = Config::load(file, run_dir.clone());
    let mut findings = vec![match &loaded {
        Ok(_) => Finding::ok(
            "configuration",
            file.map_or("the defaults".into(), |file| file.display().to_string()),
        ),
        Err(error) => Finding::of_error("configuration", error, "correct the file"),
    }];
    let config = loaded.ok();
    let daemon = Client::new(
        &config.as_ref().map(|config| config.run_dir.clone()).or(run_dir).unwrap_or_default(),
    );
    let status = daemon.status();
    findings.extend(kernel::examine(config.as_ref(), status.as_ref().ok()));
    findings.extend(engines::examine());
    findings.extend(firewall::examine(
        status
            .as_ref()
            .ok()
            .and_then(|status| status.subnet.parse().ok())
            .or(config.as_ref().map(|config| config.router.network.subnet())),
    ));
    match status {
        Ok(status) => findings.extend(cluster::through_daemon(&daemon, &status)),
        Err(error) => {
            findings.extend(config.as_ref().and_then(cluster::without_daemon));
            findings.push(Finding {
                verdict: Verdict::Warning,
                ..Finding::of_error("daemon", &error, "see its log")
            });
        }
    }
    findings
}
