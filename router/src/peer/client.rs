//! Asks other routers for twins.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep_until, timeout};

use super::PATIENCE;
use super::cache::{Cache, Found};
use super::channel::{Channel, ChannelError};
use super::health::Health;
use super::wire::{Answer, Ask, Tell};
use crate::{ClusterKey, HostAddr, Network, NodeRecord, Reason, Route};

/// How often a router that failed is tried again, while containers want it.
const RETRY_EVERY: Duration = Duration::from_secs(1);

type Question = (SocketAddr, Option<oneshot::Sender<Found>>);

pub struct Peers {
    key: ClusterKey,
    network: Network,
    runtime: Handle,
    cache: Mutex<Cache>,
    links: Mutex<HashMap<HostAddr, Link>>,
}

#[derive(Default)]
struct Link {
    session: Option<mpsc::UnboundedSender<Question>>,
    /// While this is set, connections take the overlay at once and do not wait for a retry.
    trouble: Option<Trouble>,
    /// The same for its twin ports.
    blocked: Option<Trouble>,
    health: Arc<Health>,
}

struct Trouble {
    reason: Reason,
    cause: String,
    at: Instant,
}

impl Peers {
    pub fn new(key: ClusterKey, network: Network) -> Arc<Self> {
        Arc::new(Self {
            key,
            network,
            runtime: Handle::current(),
            cache: Mutex::default(),
            links: Mutex::default(),
        })
    }

    /// The answer, if it can be had without waiting.
    pub fn cached(self: &Arc<Self>, node: &NodeRecord, destination: SocketAddr) -> Option<Found> {
        let cached = self.cache.lock().get(node.address, destination, Instant::now());
        if self.is_blocked(node) {
            return Some(Err(Reason::TwinsUnreachable));
        }
        if let Some((found, renew)) = cached {
            if renew {
                self.submit(node, (destination, None));
            }
            return Some(found);
        }
        let links = self.links.lock();
        let link = links.get(&node.address)?;
        let trouble = link.trouble.as_ref()?;
        let (reason, retry) =
            (trouble.reason, link.session.is_none() && trouble.at.elapsed() >= RETRY_EVERY);
        drop(links);
        if retry {
            self.submit(node, (destination, None));
        }
        Some(Err(reason))
    }

    pub async fn ask(self: &Arc<Self>, node: &NodeRecord, destination: SocketAddr) -> Found {
        // An idle session may have died unnoticed, which says nothing against a new one.
        for _ in 0..2 {
            if let Some(found) = self.cached(node, destination) {
                return found;
            }
            let (reply, answer) = oneshot::channel();
            self.submit(node, (destination, Some(reply)));
            if let Ok(found) = answer.await {
                return found;
            }
        }
        self.cached(node, destination).unwrap_or(Err(Reason::RouterUnreachable))
    }

    /// Also tries the host again, now and then, for as long as containers want it.
    fn is_blocked(self: &Arc<Self>, node: &NodeRecord) -> bool {
        let mut links = self.links.lock();
        let Some(blocked) = links.get_mut(&node.address).and_then(|link| link.blocked.as_mut())
        else {
            return false;
        };
        if blocked.at.elapsed() >= RETRY_EVERY {
            blocked.at = Instant::now();
            let (peers, node) = (Arc::clone(self), node.clone());
            self.runtime.spawn(async move { peers.probe(&node).await });
        }
        true
    }

    pub async fn probe(&self, node: &NodeRecord) -> bool {
        let health = Arc::clone(&self.links.lock().entry(node.address).or_default().health);
        let failure = health.probe((node.address.0, node.probe_port()).into()).await.err();
        let mut links = self.links.lock();
        let link = links.entry(node.address).or_default();
        let cause = failure.map(|error| {
            format!("its twin ports, {}, cannot be reached: {error}", node.twin_ports)
        });
        if let (None, Some(cause)) = (&link.blocked, &cause) {
            tracing::warn!("connections to node {:?} take the overlay: {cause}", node.name);
        }
        link.blocked = cause.map(|cause| Trouble {
            reason: Reason::TwinsUnreachable,
            cause,
            at: Instant::now(),
        });
        link.blocked.is_none()
    }

    /// Why connections to `host` are taking the overlay, if they all are.
    pub fn trouble(&self, host: HostAddr) -> Option<String> {
        let links = self.links.lock();
        let link = links.get(&host)?;
        Some(link.trouble.as_ref().or(link.blocked.as_ref())?.cause.clone())
    }

    /// Gives `host` a clean slate, because its daemon has just started.
    pub fn forgive(&self, host: HostAddr) {
        if let Some(link) = self.links.lock().get_mut(&host) {
            (link.trouble, link.blocked) = (None, None);
        }
    }

    fn submit(self: &Arc<Self>, node: &NodeRecord, question: Question) {
        let mut links = self.links.lock();
        let session = links.entry(node.address).or_default().session.get_or_insert_with(|| {
            let (session, questions) = mpsc::unbounded_channel();
            self.runtime.spawn(Arc::clone(self).run(node.clone(), questions));
            session
        });
        let _ = session.send(question);
    }

    async fn run(
        self: Arc<Self>,
        node: NodeRecord,
        mut questions: mpsc::UnboundedReceiver<Question>,
    ) {
        let mut session =
            Session { peers: &self, host: node.address, waiting: HashMap::new(), answered: false };
        let Err(error) = session.converse(node.router_port, &mut questions).await;
        self.cache.lock().forget_host(node.address);

        let mut links = self.links.lock();
        let link = links.entry(node.address).or_default();
        link.session = None;
        if !session.answered {
            let cause = format!("its router on port {} failed: {error}", node.router_port);
            if link.trouble.is_none() {
                tracing::warn!("connections to node {:?} take the overlay: {cause}", node.name);
            }
            let wrong_key = matches!(error, ChannelError::WrongKey);
            let reason = if wrong_key { Reason::RouterRejected } else { Reason::RouterUnreachable };
            link.trouble = Some(Trouble { reason, cause, at: Instant::now() });
        }
    }
}

struct Session<'a> {
    peers: &'a Peers,
    host: HostAddr,
    waiting: HashMap<SocketAddr, (Instant, Vec<oneshot::Sender<Found>>)>,
    answered: bool,
}

impl Session<'_> {
    async fn converse(
        &mut self,
        port: u16,
        questions: &mut mpsc::UnboundedReceiver<Question>,
    ) -> Result<std::convert::Infallible, ChannelError> {
        let silent = || io::Error::new(io::ErrorKind::TimedOut, "no answer within a second");
        let open = async {
            let stream = TcpStream::connect((self.host.0, port)).await?;
            stream.set_nodelay(true)?;
            Channel::open(stream, &self.peers.key).await
        };
        let mut channel = timeout(PATIENCE, open).await.map_err(|_| silent())??;
        loop {
            let oldest = self.waiting.values().map(|(asked, _)| *asked).min();
            let overdue = sleep_until((oldest.unwrap_or_else(Instant::now) + PATIENCE).into());
            let reply = tokio::select! {
                biased;
                tell = channel.receive() => self.hear(tell?),
                () = overdue, if oldest.is_some() => return Err(silent().into()),
                Some(question) = questions.recv() => self.note(question),
            };
            if let Some(reply) = reply {
                timeout(PATIENCE, channel.send(&reply)).await.map_err(|_| silent())??;
            }
        }
    }

    fn note(&mut self, (destination, reply): Question) -> Option<Ask> {
        let first = !self.waiting.contains_key(&destination);
        self.waiting
            .entry(destination)
            .or_insert_with(|| (Instant::now(), Vec::new()))
            .1
            .extend(reply);
        first.then_some(Ask::Lookup { destination })
    }

    fn hear(&mut self, tell: Tell) -> Option<Ask> {
        match tell {
            Tell::Answer { destination, answer } => {
                let (asked, waiters) = self.waiting.remove(&destination)?;
                if !std::mem::replace(&mut self.answered, true) {
                    self.peers.links.lock().entry(self.host).or_default().trouble = None;
                }
                let found = match answer {
                    Answer::Twin { port, grant } => {
                        let health = Arc::clone(
                            &self.peers.links.lock().entry(self.host).or_default().health,
                        );
                        Ok(Route::new(self.host, port, grant, Some(health)))
                    }
                    Answer::Declined => Err(Reason::PeerDeclined),
                    Answer::NoListener => Err(Reason::NoListener),
                };
                match answer {
                    Answer::NoListener => self.peers.cache.lock().forget(destination),
                    _ => {
                        self.peers.cache.lock().insert(self.host, destination, found.clone(), asked)
                    }
                }
                waiters.into_iter().for_each(|waiter| drop(waiter.send(found.clone())));
                None
            }
            Tell::Recall { container, port } => {
                let mut cache = self.peers.cache.lock();
                self.peers
                    .network
                    .addresses(container)
                    .for_each(|ip| cache.forget((ip, port).into()));
                Some(Ask::Recalled)
            }
            Tell::Unknown => None,
        }
    }
}
