//! Versioned JSON files that a crash leaves either old or new, and never torn.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error("cannot read {}: {source}", path.display())]
    Read { path: PathBuf, source: io::Error },
    #[error("cannot write {}: {source}", path.display())]
    Write { path: PathBuf, source: io::Error },
    #[error("{} is damaged: {source}; restore it, or remove it to start afresh", path.display())]
    Damaged { path: PathBuf, source: serde_json::Error },
    #[error("{} has format version {found}, and this release reads only {VERSION}; run the release that wrote it", path.display())]
    Version { path: PathBuf, found: u32 },
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    data: T,
}

/// What a file has to outlive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outlives {
    Process,
    PowerLoss,
}

/// `None` if there is no such file.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, StateError> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.map_err(|source| StateError::Read { path: path.into(), source })?,
    };
    let damaged = |source| StateError::Damaged { path: path.into(), source };
    let file: Versioned<serde_json::Value> = serde_json::from_slice(&bytes).map_err(damaged)?;
    if file.version != VERSION {
        return Err(StateError::Version { path: path.into(), found: file.version });
    }
    serde_json::from_value(file.data).map(Some).map_err(damaged)
}

pub fn save(path: &Path, data: &impl Serialize, outlives: Outlives) -> Result<(), StateError> {
    let write = || {
        let next = path.with_extension("next");
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&next)?;
        file.write_all(&serde_json::to_vec(&Versioned { version: VERSION, data })?)?;
        if outlives == Outlives::PowerLoss {
            file.sync_all()?;
        }
        fs::rename(&next, path)?;
        match path.parent() {
            Some(directory) if outlives == Outlives::PowerLoss => File::open(directory)?.sync_all(),
            _ => Ok(()),
        }
    };
    write().map_err(|source| StateError::Write { path: path.into(), source })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_or_torn_file_is_refused_and_kept() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("x.json");
        assert_eq!(load::<u8>(&path).unwrap(), None);
        save(&path, &7, Outlives::PowerLoss).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), r#"{"version":1,"data":7}"#);
        assert_eq!(load::<u8>(&path).unwrap(), Some(7));

        for (text, cause) in
            [(r#"{"version":2,"data":[]}"#, "format version 2"), ("{\"ver", "damaged")]
        {
            fs::write(&path, text).unwrap();
            assert!(load::<u8>(&path).unwrap_err().to_string().contains(cause));
            assert_eq!(fs::read_to_string(&path).unwrap(), text);
        }
    }
}
