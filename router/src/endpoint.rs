//! A container on this host: its listeners, and which other hosts have been told of them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::peer::{Answer, Subscriber};
use crate::twin::ANSWER_LIFE;
use crate::{ContainerRecord, OverlayAddr, Reason, Route, Twin};

pub struct Endpoint {
    record: Arc<ContainerRecord>,
    gate: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
    tables: Mutex<Tables>,
}

/// Both tables are keyed by the container's port.
#[derive(Default)]
struct Tables {
    twins: HashMap<u16, Vec<Arc<Twin>>>,
    told: HashMap<u16, Vec<(Subscriber, Instant)>>,
}

impl Endpoint {
    pub(crate) fn new(record: ContainerRecord) -> Arc<Self> {
        Arc::new(Self { record: Arc::new(record), gate: OnceLock::new(), tables: Mutex::default() })
    }

    pub fn record(&self) -> &Arc<ContainerRecord> {
        &self.record
    }

    pub fn address(&self) -> OverlayAddr {
        self.record.address
    }

    /// Lets clients in for as long as `gate` holds. It is asked at every lookup.
    pub fn open_while(&self, gate: impl Fn() -> bool + Send + Sync + 'static) {
        let _ = self.gate.set(Box::new(gate));
    }

    pub fn is_open(&self) -> bool {
        self.gate.get().is_some_and(|gate| gate())
    }

    pub fn publish(&self, twin: &Arc<Twin>) {
        let port = twin.binding().address.port();
        let mut tables = self.tables.lock();
        let twins = tables.twins.entry(port).or_default();
        if !twins.iter().any(|other| Arc::ptr_eq(other, twin)) {
            twins.push(Arc::clone(twin));
        }
    }

    pub fn unpublish(&self, twin: &Arc<Twin>) {
        let port = twin.binding().address.port();
        let mut tables = self.tables.lock();
        if let Some(twins) = tables.twins.get_mut(&port) {
            twins.retain(|other| !Arc::ptr_eq(other, twin));
            if twins.is_empty() {
                tables.twins.remove(&port);
            }
        }
    }

    pub fn listens_on(&self, port: u16) -> bool {
        self.tables.lock().twins.contains_key(&port)
    }

    /// Finds the route for a client on this host.
    pub(crate) fn resolve(&self, destination: SocketAddr) -> Result<Arc<Route>, Reason> {
        let open = self.is_open();
        let tables = self.tables.lock();
        let twin = tables.best(destination).ok_or(Reason::NoListener)?;
        twin.route().filter(|_| open).cloned().ok_or(Reason::PeerDeclined)
    }

    /// Answers another host. `send` runs under the lock, so that a recall cannot overtake the
    /// answer that it takes back.
    pub(crate) fn answer(
        &self,
        asker: &Subscriber,
        destination: SocketAddr,
        send: impl FnOnce(Answer),
    ) {
        let mut tables = self.tables.lock();
        let Some(twin) = tables.best(destination) else { return send(Answer::NoListener) };
        send(match twin.route().filter(|_| self.is_open()) {
            Some(route) => Answer::Twin { port: route.port, grant: twin.grant() },
            None => Answer::Declined,
        });
        let now = Instant::now();
        let told = tables.told.entry(destination.port()).or_default();
        told.retain(|(other, at)| other != asker && now < *at + ANSWER_LIFE);
        told.push((asker.clone(), now));
    }

    /// Whether another host may hold an answer about `port`, or about any port.
    pub fn has_told(&self, port: Option<u16>) -> bool {
        !self.tables.lock().holders(port).is_empty()
    }

    /// Makes every other host forget what it was told about `port`, or about all ports. A host
    /// that does not confirm in time loses its session, and with it all that it was told.
    pub async fn recall(&self, port: Option<u16>) {
        let started = Instant::now();
        let holders = self.tables.lock().holders(port);
        join_all(holders.iter().map(|(port, holder)| holder.recall(self.address(), *port))).await;
        self.tables.lock().told.retain(|&told_port, told| {
            told.retain(|(_, at)| *at > started || port.is_some_and(|port| port != told_port));
            !told.is_empty()
        });
    }

    pub(crate) fn unpublish_all(&self) {
        self.tables.lock().twins.clear();
    }
}

impl Tables {
    fn best(&self, destination: SocketAddr) -> Option<&Arc<Twin>> {
        let twins = self.twins.get(&destination.port())?.iter();
        let ranked = twins.filter_map(|twin| Some((twin.binding().rank(destination.ip())?, twin)));
        ranked.max_by_key(|(rank, _)| *rank).map(|(_, twin)| twin)
    }

    fn holders(&self, port: Option<u16>) -> Vec<(u16, Subscriber)> {
        let now = Instant::now();
        let mut holders = Vec::new();
        for (&told_port, told) in
            self.told.iter().filter(|(told, _)| port.is_none_or(|port| port == **told))
        {
            let current = told.iter().filter(|(_, at)| now < *at + ANSWER_LIFE);
            holders.extend(current.map(|(holder, _)| (told_port, holder.clone())));
        }
        holders
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::twin::tests::twin;

    fn endpoint(twins: &[&Arc<Twin>]) -> Arc<Endpoint> {
        let endpoint = Endpoint::new(crate::records::tests::container("10.32.0.2", "a"));
        endpoint.open_while(|| true);
        twins.iter().for_each(|twin| endpoint.publish(twin));
        endpoint
    }

    fn port(endpoint: &Endpoint, destination: &str) -> Result<u16, Reason> {
        endpoint.resolve(destination.parse().unwrap()).map(|route| route.port)
    }

    #[test]
    fn the_listener_that_the_kernel_would_pick_is_found() {
        let (dual, any4) = (twin("[::]:80", false, 1), twin("0.0.0.0:80", false, 2));
        let exact = twin("[::ffff:10.32.0.2]:80", false, 3);
        let endpoint = endpoint(&[&any4, &exact, &dual]);
        assert_eq!(port(&endpoint, "10.32.0.2:80"), Ok(3));
        assert_eq!(port(&endpoint, "127.0.0.1:80"), Ok(2));
        assert_eq!(port(&endpoint, "[::1]:80"), Ok(1));
        endpoint.unpublish(&any4);
        assert_eq!(port(&endpoint, "127.0.0.1:80"), Ok(1));
        assert_eq!(port(&endpoint, "127.0.0.1:81"), Err(Reason::NoListener));
    }

    #[test]
    fn loopback_and_v6only_listeners_are_hidden_from_ipv4_peers() {
        let endpoint = endpoint(&[&twin("127.0.0.1:80", false, 1), &twin("[::]:80", true, 2)]);
        assert_eq!(port(&endpoint, "10.32.0.2:80"), Err(Reason::NoListener));
    }

    #[test]
    fn a_declined_listener_is_not_passed_over_for_a_worse_match() {
        let exact = twin("10.32.0.2:80", false, 2);
        let endpoint = endpoint(&[&twin("0.0.0.0:80", false, 1), &exact]);
        exact.set_declined(true);
        assert_eq!(port(&endpoint, "10.32.0.2:80"), Err(Reason::PeerDeclined));
    }
}
