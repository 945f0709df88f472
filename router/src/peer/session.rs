//! One session with another router, from the side that opened it.

use std::collections::HashMap;
use std::io;
use std::time::Instant;

use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep_until, timeout};

use super::cache::Found;
use super::channel::{Channel, ChannelError};
use super::wire::{Answer, Ask, Target, Tell};
use super::{PATIENCE, Peers};
use crate::{HostAddr, Reason, Route};

pub enum Question {
    Lookup(Target, Option<oneshot::Sender<Found>>),
    Witness(u32, Ask, oneshot::Sender<bool>),
}

pub struct Session<'a> {
    peers: &'a Peers,
    host: HostAddr,
    waiting: HashMap<Target, (Instant, Vec<oneshot::Sender<Found>>)>,
    /// By id.
    witnesses: HashMap<u32, (Instant, oneshot::Sender<bool>)>,
    pub answered: bool,
}

impl<'a> Session<'a> {
    pub fn new(peers: &'a Peers, host: HostAddr) -> Self {
        Self { peers, host, waiting: HashMap::new(), witnesses: HashMap::new(), answered: false }
    }

    pub async fn converse(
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
            let lookups = self.waiting.values().map(|(asked, _)| *asked);
            let oldest = lookups.chain(self.witnesses.values().map(|(asked, _)| *asked)).min();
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

    fn note(&mut self, question: Question) -> Option<Ask> {
        match question {
            Question::Lookup(target, reply) => {
                let first = !self.waiting.contains_key(&target);
                self.waiting
                    .entry(target)
                    .or_insert_with(|| (Instant::now(), Vec::new()))
                    .1
                    .extend(reply);
                first.then_some(Ask::Lookup(target))
            }
            Question::Witness(id, ask, reply) => {
                self.witnesses.insert(id, (Instant::now(), reply));
                Some(ask)
            }
        }
    }

    fn hear(&mut self, tell: Tell) -> Option<Ask> {
        if !std::mem::replace(&mut self.answered, true) {
            self.peers.heard_from(self.host);
        }
        match tell {
            Tell::Answer { target, answer } => {
                let (asked, waiters) = self.waiting.remove(&target)?;
                let found = match answer {
                    Answer::Twin { port, grant } => Ok(Route::new(
                        self.host,
                        port,
                        grant,
                        Some(self.peers.health_of(self.host)),
                    )),
                    Answer::Declined => Err(Reason::PeerDeclined),
                    Answer::NoListener => Err(Reason::NoListener),
                };
                match answer {
                    Answer::NoListener => self.peers.cache.lock().forget(target),
                    _ => self.peers.cache.lock().insert(self.host, target, found.clone(), asked),
                }
                waiters.into_iter().for_each(|waiter| drop(waiter.send(found.clone())));
            }
            Tell::Recall { container, port } => {
                self.peers.cache.lock().forget_port(container, port);
                return Some(Ask::Recalled);
            }
            Tell::Witness { id, yes } => _ = self.witnesses.remove(&id)?.1.send(yes),
            Tell::Unknown => {}
        }
        None
    }
}
