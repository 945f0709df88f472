//! A process that removes the container once `slim run` ends, even if that is by SIGKILL.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::Runtime;

/// Dropping it has the container removed, and waits for that.
pub struct Janitor(Child);

impl Janitor {
    pub fn hire(runtime: Runtime, bundle: &Path) -> io::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["clean-up", runtime.name()]).arg(bundle).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().map(Self)
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        // A container that never started is still our child, and the runtime waits until it has
        // been reaped.
        let janitor = i32::try_from(self.0.id()).ok();
        while let Ok(Some((pid, _))) = rustix::process::wait(rustix::process::WaitOptions::empty())
        {
            if Some(pid.as_raw_pid()) == janitor {
                break;
            }
        }
    }
}

/// The janitor's whole life: it waits for its standard input to close.
pub fn clean_up(runtime: Runtime, bundle: &Path) -> io::Result<()> {
    io::copy(&mut io::stdin(), &mut io::sink())?;
    // Nothing but a bundle that `slim run` made is ever removed.
    if bundle.parent().is_some_and(|parent| parent.ends_with("bundles")) && bundle.exists() {
        runtime.delete(bundle);
        std::fs::remove_dir_all(bundle)?;
    }
    Ok(())
}
