//! The messages of a session, each one JSON object. `docs/formats.md` describes them.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::OverlayAddr;

/// From the router that opened the session.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Ask {
    Lookup {
        destination: SocketAddr,
    },
    /// Confirms the oldest recall that has not been confirmed.
    Recalled,
    /// Something from a later release.
    #[serde(other)]
    Unknown,
}

/// From the router that has the listeners.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Tell {
    Answer {
        destination: SocketAddr,
        answer: Answer,
    },
    Recall {
        container: OverlayAddr,
        port: u16,
    },
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Answer {
    Twin {
        port: u16,
        grant: u64,
    },
    Declined,
    /// Never cached, so that a new listener has nothing to recall.
    NoListener,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_messages_keep_their_form() {
        let destination = "10.32.0.2:80".parse().unwrap();
        let text = r#"{"type":"lookup","destination":"10.32.0.2:80"}"#;
        assert_eq!(serde_json::from_str::<Ask>(text).unwrap(), Ask::Lookup { destination });
        let text = r#"{"type":"answer","destination":"10.32.0.2:80","answer":{"twin":{"port":61000,"grant":18446744073709551615}}}"#;
        let answer = Answer::Twin { port: 61000, grant: u64::MAX };
        assert_eq!(
            serde_json::from_str::<Tell>(text).unwrap(),
            Tell::Answer { destination, answer }
        );
    }

    #[test]
    fn a_later_release_s_message_is_skipped() {
        assert_eq!(serde_json::from_str::<Ask>(r#"{"type":"later","x":1}"#).unwrap(), Ask::Unknown);
    }
}
