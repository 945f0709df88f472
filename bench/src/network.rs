//! The networks under comparison, all between the same two hosts.

use std::cell::Cell;

use serde_json::json;
use slim_tests::{Bundle, Host, Namespace, PlainOverlay, Process, RunExt, programs};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Host,
    Vxlan,
    Slim,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Host, Self::Vxlan, Self::Slim];

    pub fn label(self) -> &'static str {
        match self {
            Self::Host => "host network",
            Self::Vxlan => "VXLAN",
            Self::Slim => "Slim",
        }
    }
}

pub struct Networks<'a> {
    server: &'a Host<'a>,
    client: &'a Host<'a>,
    /// The two containers of the plain overlay.
    plain: [Namespace; 2],
    _overlay: [PlainOverlay<'a>; 2],
    started: Cell<u32>,
}

const PLAIN: [&str; 2] = ["10.200.0.1", "10.200.0.2"];
const SLIM_SERVER: &str = "10.32.0.9";

impl<'a> Networks<'a> {
    pub fn new(server: &'a Host, client: &'a Host) -> Self {
        let overlay = PlainOverlay::between(server, client, 7);
        let plain = [0, 1].map(|end| overlay[end].plug(PLAIN[end]));
        Self { server, client, plain, _overlay: overlay, started: Cell::new(0) }
    }

    pub fn server_address(&self, kind: Kind) -> &str {
        match kind {
            Kind::Host => &self.server.address,
            Kind::Vxlan => PLAIN[0],
            Kind::Slim => SLIM_SERVER,
        }
    }

    pub fn server(&self, kind: Kind, command: &[&str]) -> Contained<'a> {
        let mut bundle = self.bundle(kind, self.server, &self.plain[0], command);
        bundle.config["annotations"]["slim.ip"] = json!(SLIM_SERVER);
        Contained::start(bundle)
    }

    pub fn client(&self, kind: Kind, command: &[&str]) -> Contained<'a> {
        Contained::start(self.bundle(kind, self.client, &self.plain[1], command))
    }

    /// Containers differ in their network alone, because cgroups have a cost of their own.
    fn bundle(
        &self,
        kind: Kind,
        host: &'a Host,
        plain: &Namespace,
        command: &[&str],
    ) -> Bundle<'a> {
        self.started.set(self.started.get() + 1);
        let mut bundle = Bundle::new(host, "runc", &format!("c{}", self.started.get()));
        bundle.share(&programs::output());
        bundle.config["process"]["args"] = json!(command);
        bundle.config["annotations"]["slim.fast-path"] = json!("always");
        match kind {
            Kind::Host => bundle.join_instead(&host.namespace),
            Kind::Vxlan => bundle.join_instead(plain),
            Kind::Slim => bundle.config["hooks"]["poststop"] = json!([bundle.hook("poststop")]),
        }
        bundle
    }

    /// Fails unless Slim's connections, so far, have all taken the fast path.
    pub fn check_path(&self) {
        let (fast, overlay) = self.client.counts();
        assert!(
            fast > 0 && overlay == 0,
            "some of Slim's connections fell back: {}",
            self.client.fallbacks()
        );
    }
}

/// A program in its container.
pub struct Contained<'a> {
    pub process: Process,
    _bundle: Bundle<'a>,
}

impl<'a> Contained<'a> {
    fn start(bundle: Bundle<'a>) -> Self {
        bundle.write();
        Self { process: bundle.runtime(&["run"]).start(), _bundle: bundle }
    }
}
