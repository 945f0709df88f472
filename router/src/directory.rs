//! This host's copy of the store.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use serde::de::DeserializeOwned;

use crate::records::{Key, encode};
use crate::store::Change;
use crate::{ContainerRecord, HostAddr, NodeRecord, Order, OverlayAddr, Purpose};

#[derive(Default)]
pub struct Directory {
    pub nodes: BTreeMap<String, Arc<NodeRecord>>,
    /// By [`Purpose`].
    pub orders: [Option<Arc<Order>>; 2],
    pub alive: HashSet<String>,
    pub containers: HashMap<OverlayAddr, Arc<ContainerRecord>>,
}

impl Directory {
    /// Returns the key that changed, if it is one of ours.
    pub fn apply(&mut self, change: &Change) -> Option<Key> {
        let key = Key::parse(&change.key)?;
        match &key {
            Key::Network => {}
            Key::Order(purpose) => self.orders[*purpose as usize] = decode(change),
            Key::Node(name) => match decode(change) {
                Some(node) => drop(self.nodes.insert(name.clone(), node)),
                None => drop(self.nodes.remove(name)),
            },
            Key::Alive(name) if change.value.is_some() => drop(self.alive.insert(name.clone())),
            Key::Alive(name) => drop(self.alive.remove(name)),
            Key::Container(address) => match decode(change) {
                Some(container) => drop(self.containers.insert(*address, container)),
                None => drop(self.containers.remove(address)),
            },
        }
        Some(key)
    }

    /// The keys and values from which this could be built again, all hosts being taken as down.
    pub fn entries(&self) -> Vec<(String, String)> {
        let nodes = self.nodes.values().map(|node| (Key::Node(node.name.clone()), encode(&**node)));
        let containers = self
            .containers
            .values()
            .map(|container| (Key::Container(container.address), encode(&**container)));
        let policy = self.orders[Purpose::Enforce as usize]
            .iter()
            .map(|order| (Key::Order(Purpose::Enforce), encode(&**order)));
        nodes.chain(containers).chain(policy).map(|(key, value)| (key.path(), value)).collect()
    }

    pub fn locate(&self, address: OverlayAddr) -> Option<(&ContainerRecord, &Arc<NodeRecord>)> {
        let container = self.containers.get(&address)?;
        Some((container, self.nodes.get(&container.node)?))
    }

    /// The host to tunnel to for `address`, unless that is the node called `here`.
    pub fn remote_host(&self, address: OverlayAddr, here: &str) -> Option<HostAddr> {
        self.locate(address).filter(|(_, node)| node.name != here).map(|(_, node)| node.address)
    }
}

fn decode<T: DeserializeOwned>(change: &Change) -> Option<Arc<T>> {
    serde_json::from_str(change.value.as_ref()?)
        .inspect_err(|error| tracing::warn!("ignoring the store's key {:?}: {error}", change.key))
        .ok()
        .map(Arc::new)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::tests::container;

    #[test]
    fn a_container_is_located_once_its_node_is_known_and_until_its_record_spoils() {
        let record = container("10.32.0.2", "b");
        let put = |key: Key, value: &str| Change { key: key.path(), value: Some(value.into()) };
        let mut directory = Directory::default();
        directory.apply(&put(Key::Container(record.address), &encode(&record)));
        assert_eq!(directory.remote_host(record.address, "a"), None);

        let node = r#"{"name":"b","address":"198.18.0.2","router_port":1,"twin_ports":"2"}"#;
        directory.apply(&put(Key::Node("b".into()), node));
        assert_eq!(directory.remote_host(record.address, "a").unwrap().to_string(), "198.18.0.2");
        assert_eq!(directory.remote_host(record.address, "b"), None);

        directory.apply(&put(Key::Container(record.address), "not JSON"));
        assert_eq!(directory.remote_host(record.address, "a"), None);
    }
}
