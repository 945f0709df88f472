//! `-v SRC:DST[:ro]`

use std::path::PathBuf;
use std::str::FromStr;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    pub source: PathBuf,
    pub destination: PathBuf,
    pub read_only: bool,
}

impl FromStr for Volume {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (source, destination, read_only) = match text.split(':').collect::<Vec<_>>()[..] {
            [source, destination] | [source, destination, "rw"] => (source, destination, false),
            [source, destination, "ro"] => (source, destination, true),
            _ => return Err("write SRC:DST, or SRC:DST:ro".into()),
        };
        if source.is_empty() || !destination.starts_with('/') {
            return Err("SRC must be a path, and DST an absolute one".into());
        }
        Ok(Self { source: source.into(), destination: destination.into(), read_only })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ro_and_rw_may_follow_the_paths() {
        assert_eq!(
            "a:/b:ro".parse(),
            Ok(Volume { source: "a".into(), destination: "/b".into(), read_only: true })
        );
        assert!(!"/a:/b".parse::<Volume>().unwrap().read_only);
        for bad in ["/a", "/a:b", ":/b", "/a:/b:z", "/a:/b:ro:x"] {
            assert!(bad.parse::<Volume>().is_err(), "{bad}");
        }
    }
}
