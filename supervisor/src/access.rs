//! Policy on the fast path: each host judges a connection as it is made.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slim_kmod::{Direction, Tag};
use slim_router::policy::{Action, Decision, Policy, Protocol};
use slim_router::{ContainerRecord, Router};

use crate::worker::Worker;

const MAX_REMEMBERED: usize = 4096;
/// At most this many denials are logged in each period.
const LOG_BURST: u32 = 10;
const LOG_PERIOD: Duration = Duration::from_secs(10);

/// One container's recent decisions, so that a connection costs the same under any number of rules.
#[derive(Default)]
pub struct Verdicts {
    policy: Arc<Policy>,
    /// The container's limit for each connection, in bytes a second.
    pub rate_limit: Option<u64>,
    /// Each holds for as long as the other end's address belongs to the same container.
    known: HashMap<(IpAddr, SocketAddr), Verdict>,
}

type Verdict = (Option<Arc<ContainerRecord>>, Decision);

/// The source and destination of the connection that `tag` is one end of.
pub fn ends_of(tag: &Tag) -> (SocketAddr, SocketAddr) {
    if tag.direction == Direction::Outbound { (tag.local, tag.peer) } else { (tag.peer, tag.local) }
}

pub fn decide(router: &Router, policy: &Policy, from: IpAddr, to: SocketAddr) -> Decision {
    if to.ip().is_loopback() || from.is_loopback() {
        return Decision { action: Action::Allow, rule: None, overlay: false };
    }
    router.decide(policy, from, to.ip(), Protocol::Tcp, to.port())
}

impl Worker {
    fn refresh_verdicts(&mut self) {
        let (router, policy) = (&self.host.router, self.host.router.policy());
        if !Arc::ptr_eq(&policy, &self.verdicts.policy) {
            let rate_limit = router
                .shape_of(&policy, self.container.endpoint.record())
                .per_connection
                .map(|rate| rate.bytes());
            self.verdicts = Verdicts { policy, rate_limit, known: HashMap::new() };
        }
    }

    /// Judges a connection of this container under the policy in force. A denial is recorded.
    pub fn judge(&mut self, direction: Direction, from: IpAddr, to: SocketAddr) -> Decision {
        self.refresh_verdicts();
        let (router, Verdicts { policy, known, .. }) = (&self.host.router, &mut self.verdicts);
        let other =
            router.container_at(if direction == Direction::Outbound { to.ip() } else { from });
        let decision = match known.get(&(from, to)) {
            Some((then, decision))
                if then.as_ref().map(Arc::as_ptr) == other.as_ref().map(Arc::as_ptr) =>
            {
                *decision
            }
            _ => {
                if known.len() >= MAX_REMEMBERED {
                    known.clear();
                }
                let decision = decide(router, policy, from, to);
                known.insert((from, to), (other, decision));
                decision
            }
        };
        if decision.action == Action::Deny {
            self.host.denials.record(policy.label(decision.rule), from, to);
        }
        decision
    }

    /// To be called once a judged socket is tagged and connecting. A policy that came since the
    /// judgement may have gone through the host's sockets before this one was among them.
    pub fn catch_up_with_policy(
        &mut self,
        socket: BorrowedFd<'_>,
        direction: Direction,
        from: IpAddr,
        to: SocketAddr,
    ) {
        while !Arc::ptr_eq(&self.host.router.policy(), &self.verdicts.policy) {
            let denied = self.judge(direction, from, to).action == Action::Deny;
            let (guard, inode) = (&self.host.guard, self.inode_of(socket));
            for listed in
                guard.sockets().into_iter().flatten().filter(|listed| listed.host.inode == inode)
            {
                let open = || socket.try_clone_to_owned().ok();
                let _ = if denied {
                    guard.revoke(&[listed])
                } else {
                    guard.limit(&listed, self.verdicts.rate_limit, &open)
                };
            }
        }
    }
}

/// The fast path's denials under the policy in force.
#[derive(Default)]
pub struct Denials(Mutex<Record>);

#[derive(Default)]
struct Record {
    by_rule: BTreeMap<String, u64>,
    period_start: Option<Instant>,
    in_period: u32,
}

impl Denials {
    fn record(&self, rule: &str, from: IpAddr, to: SocketAddr) {
        let mut record = self.0.lock();
        *record.by_rule.entry(rule.into()).or_default() += 1;
        if record.period_start.is_none_or(|start| start.elapsed() >= LOG_PERIOD) {
            (record.period_start, record.in_period) = (Some(Instant::now()), 0);
        }
        record.in_period = record.in_period.saturating_add(1);
        let count = record.in_period;
        drop(record);
        match count {
            ..LOG_BURST => tracing::info!("denied {from} to {to}, by {rule:?}"),
            LOG_BURST => tracing::info!(
                "denied {from} to {to}, by {rule:?}; for some seconds, denials are only counted"
            ),
            _ => {}
        }
    }

    pub fn counts(&self) -> BTreeMap<String, u64> {
        self.0.lock().by_rule.clone()
    }

    pub fn reset(&self) {
        self.0.lock().by_rule.clear();
    }
}
