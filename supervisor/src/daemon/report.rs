//! What `slim status`, `containers`, `connections` and `nodes` show.

use std::collections::{HashMap, HashSet};
use std::io;

use slim_control::{Connection, Container, Node, Path, Status, StoreStatus};
use slim_router::{Destination, FastPath, Reason};

use super::policy::Enforcer;
use super::registry::Registry;
use super::running::Running;
use crate::processes::any_thread;
use crate::tcp_table;

pub fn status(enforcer: &Enforcer) -> Status {
    let registry = &enforcer.registry;
    let (host, router) = (&registry.host, &registry.host.router);
    let ((connections, fallbacks), (kind, trouble)) = (host.tally.read(), router.store_status());
    let mut warnings = registry.warnings.lock().clone();
    warnings.extend(trouble.clone());
    warnings.extend(
        enforcer
            .trouble
            .lock()
            .as_ref()
            .map(|cause| format!("the latest policy is not all in force: {cause}")),
    );
    for node in router.nodes() {
        warnings.extend(node.trouble.map(|cause| {
            format!("connections to node {:?} take the overlay: {cause}", node.record.name)
        }));
    }
    Status {
        ready: true,
        version: env!("CARGO_PKG_VERSION").into(),
        node: router.node().name.clone(),
        address: router.node().address,
        subnet: router.network().subnet().to_string(),
        subnet6: router.network().subnet6().map(|subnet6| subnet6.to_string()),
        mtu: router.mtu(),
        guard: host.guard.name().into(),
        store: StoreStatus { kind: kind.into(), reachable: trouble.is_none() },
        containers: registry.list().len(),
        connections,
        fallbacks,
        warnings,
    }
}

pub fn containers(registry: &Registry) -> Vec<Container> {
    registry.list().iter().map(|running| container(registry, running)).collect()
}

pub fn container(registry: &Registry, running: &Running) -> Container {
    let (record, (connections, fallbacks)) =
        (running.saved.record.clone(), running.container.tally.read());
    Container {
        id: record.id,
        name: record.name,
        ip: record.address,
        ip6: registry.host.router.network().ipv6(record.address),
        pid: running.saved.init.pid,
        labels: record.labels,
        fast_path: record.fast_path,
        connections,
        fallbacks,
    }
}

pub fn nodes(registry: &Registry) -> Vec<Node> {
    let row = |node: slim_router::NodeStatus| Node {
        name: node.record.name,
        address: node.record.address,
        local: node.local,
        alive: node.alive,
        containers: node.containers,
        problem: node.trouble,
    };
    registry.host.router.nodes().into_iter().map(row).collect()
}

/// Reads every container's socket table, so it may take a while.
pub fn connections(registry: &Registry) -> io::Result<Vec<Connection>> {
    let mut fast = HashMap::<_, Vec<_>>::new();
    for socket in registry.host.guard.sockets()?.into_iter().filter(|socket| socket.host.inode != 0)
    {
        fast.entry(socket.tag.container).or_default().push((
            socket.tag.local,
            socket.tag.peer,
            None,
        ));
    }
    let mut rows = Vec::new();
    for running in registry.list() {
        let mut ends = fast.remove(&running.container.key).unwrap_or_default();
        // The container may have exited just now.
        let table =
            any_thread(running.saved.init.pid).and_then(tcp_table::sockets).unwrap_or_default();
        let listening: HashSet<_> =
            table.iter().filter(|row| row.listening).map(|row| row.local.port()).collect();
        for row in table.iter().filter(|row| row.is_held_connection()) {
            let reason =
                overlay_reason(registry, &running, row, listening.contains(&row.local.port()));
            ends.extend(reason.map(|reason| (row.local, row.peer, Some(reason))));
        }
        ends.sort();
        rows.extend(ends.into_iter().map(|(local, peer, reason)| Connection {
            container: running.saved.record.name.clone(),
            local,
            peer,
            path: if reason.is_some() { Path::Overlay } else { Path::Fast },
            reason: reason.map(|reason| reason.to_string()),
        }));
    }
    Ok(rows)
}

/// `None` for a connection that stays inside the container.
fn overlay_reason(
    registry: &Registry,
    running: &Running,
    row: &tcp_table::Row,
    inbound: bool,
) -> Option<Reason> {
    let (container, network) = (&running.container, registry.host.router.network());
    let internal = Destination::of(network, FastPath::Auto, container.endpoint.address(), row.peer)
        == Destination::Internal;
    match Destination::of(network, container.mode(), container.endpoint.address(), row.peer) {
        _ if row.is_doorbell() => None,
        _ if internal => container.last_fallback(row.peer),
        Destination::Overlay(reason) => Some(reason),
        _ if inbound => Some(Reason::Inbound),
        _ => container.last_fallback(row.peer).or(Some(Reason::Untrapped)),
    }
}
