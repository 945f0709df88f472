//! Finds out which container a connection through the existing network would reach.

use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use nix::unistd::{setfsgid, setfsuid};

use super::probe::Knock;
use super::{Attachment, Probe, Proof, Trial, Witness};
use crate::directory::Handle;
use crate::netns::within;
use crate::{Endpoint, NodeRecord, Place, Reason, Router};

/// Every host's default bridge has the same few addresses, so there may be thousands. This
/// host's own come first.
const MAX_CANDIDATES: usize = 16;

enum Watch {
    Here(Witness),
    There(Arc<NodeRecord>, u32),
}

impl Router {
    /// The attached containers that have `ip`.
    fn candidates(&self, ip: Ipv4Addr) -> Vec<Place> {
        let directory = self.directory.read();
        let all = || directory.known_as(&Handle::AttachedAddress(ip));
        let here = all().filter(|record| record.node == self.node().name);
        let elsewhere = all().filter(|record| record.node != self.node().name);
        here.chain(elsewhere).take(MAX_CANDIDATES).map(|record| record.place()).collect()
    }

    /// Whom a connection from `from` reaches. It never waits: `None` means [`Self::prove`].
    pub fn proof(
        self: &Arc<Self>,
        from: &Arc<Endpoint>,
        trial: Trial,
    ) -> Option<Result<Proof, Reason>> {
        let (proof, renew) = match from.attachment.get()?.proofs.lock().get(&trial, Instant::now())
        {
            // Its address may have passed to another container.
            Some((Some(proof), _)) if self.container(proof.container).is_none() => None,
            known => known,
        }
        .unzip();
        if renew == Some(true) {
            let (router, from) = (Arc::clone(self), Arc::clone(from));
            self.runtime.spawn(async move { router.prove(&from, trial).await });
        }
        match proof {
            Some(proof) => Some(proof.ok_or(Reason::Unproven)),
            None => self.candidates(*trial.peer.ip()).is_empty().then_some(Err(Reason::Outside)),
        }
    }

    /// Probes, unless no container that has the address would take a host socket anyway. It takes
    /// a bounded time.
    pub async fn prove(&self, from: &Endpoint, trial: Trial) -> Result<Proof, Reason> {
        let attachment = from.attachment.get().ok_or(Reason::Outside)?;
        let _share = attachment.probes.acquire().await;
        // Another thread of the container may have asked the same.
        let known = {
            let (mut proofs, now) = (attachment.proofs.lock(), Instant::now());
            proofs.is_fresh(&trial, now).then(|| proofs.get(&trial, now)).flatten()
        };
        if let Some((proof, _)) = known.filter(|(proof, _)| {
            proof.is_none_or(|proof| self.container(proof.container).is_some())
        }) {
            return proof.ok_or(Reason::Unproven);
        }
        let listening =
            self.listening(trial).await.inspect_err(|_| attachment.proofs.lock().forget(&trial))?;
        let _turn = self.probes.acquire().await;
        let started = Instant::now();
        let proof = self.knock(attachment, trial, &listening).await;
        attachment.proofs.lock().insert(trial, proof, started);
        proof.ok_or(Reason::Unproven)
    }

    /// The candidates that have a twin for the port, or why the likeliest has none.
    async fn listening(&self, trial: Trial) -> Result<Vec<Place>, Reason> {
        let peer = SocketAddr::V4(trial.peer);
        let look = async |place| self.route_to(place, peer).await.map(|_| place);
        let found = join_all(self.candidates(*trial.peer.ip()).into_iter().map(look)).await;
        match (Vec::from_iter(found.iter().flatten().copied()), found.first()) {
            (none, first) if none.is_empty() => {
                Err(first.and_then(|first| first.err()).unwrap_or(Reason::Outside))
            }
            (listening, _) => Ok(listening),
        }
    }

    async fn knock(&self, from: &Attachment, trial: Trial, candidates: &[Place]) -> Option<Proof> {
        let prepare = || {
            // The container's own rules may match on a socket's owner. Only this thread changes.
            setfsgid(trial.owner.1.into());
            setfsuid(trial.owner.0.into());
            Knock::prepare(trial.source, trial.peer)
        };
        let knock = within(from.netns.as_fd(), prepare).ok()?;
        let probe = knock.probe;
        let watches = join_all(candidates.iter().map(|&place| self.watch(place, probe))).await;
        let answered = knock.is_answered().await;
        let seen = async |watch| match watch {
            Some(Watch::Here(witness)) => witness.has_seen(),
            Some(Watch::There(node, id)) => self.peers.has_seen(&node, id).await,
            None => false,
        };
        let seen = join_all(watches.into_iter().map(seen)).await;
        let (&container, _) = candidates.iter().zip(seen).find(|(_, seen)| *seen && answered)?;
        Some(Proof { container, source: *probe.source.ip() })
    }

    async fn watch(&self, container: Place, probe: Probe) -> Option<Watch> {
        let Ok(node) = self.remote_node(container) else {
            return self.watch_here(Some(container), &probe).map(Watch::Here);
        };
        let id = self.peers.watch(&node, Some(container), probe).await?;
        Some(Watch::There(node, id))
    }

    /// Looks out for `probe` in one of this host's attached containers, or on the host itself.
    pub(crate) fn watch_here(&self, container: Option<Place>, probe: &Probe) -> Option<Witness> {
        let Some(container) = container else { return Witness::open(probe).ok() };
        let endpoint = self.endpoint(container)?;
        within(endpoint.attachment.get()?.netns.as_fd(), || Witness::open(probe)).ok()
    }
}
