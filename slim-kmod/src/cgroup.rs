//! The daemon's own cgroup, in which it makes its sockets.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};

use crate::LoadError;

/// A child of the cgroup that this process started in, so that a service manager still counts
/// the process as its own. Dropping it moves the process back.
pub struct Cgroup {
    path: PathBuf,
    directory: File,
}

impl Cgroup {
    pub fn enter(name: &str) -> Result<Self, LoadError> {
        let read = |path| fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let mounts = read("/proc/self/mountinfo").unwrap_or_default();
        let membership = read("/proc/self/cgroup").unwrap_or_default();
        let parent = candidates(&mounts, &membership)
            // A later mount can cover one that is still listed.
            .find(|path| path.join("cgroup.controllers").exists())
            .ok_or(LoadError::NoCgroup2)?;
        let path = parent.join(name);
        let failed = |action| {
            let path = path.clone();
            move |source| LoadError::Cgroup { action, path, source }
        };
        fs::create_dir_all(&path).map_err(failed("create"))?;
        let directory = File::open(&path).map_err(failed("open"))?;
        let not_joined = failed("join");
        let cgroup = Self { path, directory };
        join(&cgroup.path).map_err(not_joined)?;
        Ok(cgroup)
    }
}

impl AsFd for Cgroup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let left =
            self.path.parent().map_or(Ok(()), join).and_then(|()| fs::remove_dir(&self.path));
        // It stays for as long as an earlier daemon's keeper is in it.
        if let Some(error) = left.err().filter(|error| error.kind() != io::ErrorKind::ResourceBusy)
        {
            tracing::warn!("cannot remove the cgroup {}: {error}", self.path.display());
        }
    }
}

/// Removes every cgroup called `name`, wherever the daemons that made them were started.
pub fn remove_cgroups(name: &str) -> io::Result<()> {
    fn search(directory: &Path, name: &str) -> io::Result<()> {
        let entries = fs::read_dir(directory).into_iter().flatten().flatten();
        entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())).try_for_each(
            |entry| {
                if entry.file_name() == name {
                    fs::remove_dir(entry.path())
                } else {
                    search(&entry.path(), name)
                }
            },
        )
    }
    let mounts = String::from_utf8_lossy(&fs::read("/proc/self/mountinfo")?).into_owned();
    candidates(&mounts, "0::/").try_for_each(|root| search(&root, name))
}

fn join(cgroup: &Path) -> io::Result<()> {
    fs::write(cgroup.join("cgroup.procs"), "0")
}

/// Where each cgroup2 mount shows this process's cgroup. proc_pid_mountinfo(5) has the format.
fn candidates<'a>(mountinfo: &'a str, membership: &'a str) -> impl Iterator<Item = PathBuf> + 'a {
    let own = membership.lines().find_map(|line| line.strip_prefix("0::"));
    mountinfo.lines().filter(|line| line.contains(" - cgroup2 ")).filter_map(move |line| {
        let mut fields = line.split(' ').skip(3).map(|field| field.replace("\\040", " "));
        let (root, mount_point) = (fields.next()?, fields.next()?);
        Some(Path::new(&mount_point).join(Path::new(own?).strip_prefix(root).ok()?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cgroup_is_found_under_a_hybrid_or_partial_mount() {
        let mounts = "30 1 0:26 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n\
                      31 1 0:27 / /sys/fs/cgroup/unified rw shared:4 - cgroup2 cgroup2 rw\n\
                      32 1 0:27 /other /mnt/a rw - cgroup2 none rw\n\
                      33 1 0:27 /system.slice /mnt/b\\040c rw - cgroup2 none rw\n";
        let found: Vec<_> =
            candidates(mounts, "1:cpu:/\n0::/system.slice/slim.service\n").collect();
        let expected =
            ["/sys/fs/cgroup/unified/system.slice/slim.service", "/mnt/b c/slim.service"];
        assert_eq!(found, expected.map(PathBuf::from));
    }
}
