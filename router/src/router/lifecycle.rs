//! Starting and stopping a router.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::net::TcpListener;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::timeout;

use super::Router;
use super::remembered::{Snapshot, lone_key};
use crate::follow::Follower;
use crate::names::Upstream;
use crate::overlay::{self, Overlay};
use crate::peer::{self, Peers};
use crate::records::Key;
use crate::store::{Change, Embedded, Etcd, Store, StoreError, resolve_endpoints};
use crate::{Config, ContainerRecord, Endpoint, StartError, membership};

/// How long containers are kept waiting for etcd, at a start or a stop.
const HURRY: Duration = Duration::from_secs(1);

impl Router {
    /// Joins the cluster and sets up the overlay. `running` are the containers that an earlier
    /// daemon attached and that still run. On failure the host is left as it was.
    pub async fn start(
        config: Config,
        running: Vec<ContainerRecord>,
    ) -> Result<Arc<Self>, StartError> {
        let settings = config.settings();
        let (store, etcd, key) = match &config.cluster {
            Some(cluster) => {
                let store =
                    Store::Etcd(Box::new(Etcd::connect(&cluster.etcd, &cluster.tls).await?));
                (store, resolve_endpoints(&cluster.etcd).await?, cluster.key.clone())
            }
            None => {
                let key =
                    lone_key(&config.held_dir, !running.is_empty()).map_err(StoreError::from)?;
                (Store::Embedded(Embedded::open(&config.state_dir)?), Vec::new(), key)
            }
        };
        if config.cluster.is_none() && running.is_empty() {
            // Nobody else has to agree, so a lone host with no containers may change its subnet.
            store.set(&Key::Network.path(), None).await?;
        }
        let node = membership::describe_node(&config, &etcd)?;
        let overlay = Overlay::plan(&config, settings, &node, &etcd).await?;

        let snapshot = Snapshot::new(&config.held_dir);
        let remembered = snapshot.load().filter(|_| !running.is_empty());
        let check = membership::check(&store, settings, &node);
        let remembered = match remembered {
            None => check.await.map(|()| None)?,
            Some(remembered) => match timeout(HURRY, check).await {
                Ok(Err(StartError::Store(_))) | Err(_) => Some(remembered),
                Ok(checked) => checked.map(|()| None)?,
            },
        };
        let mut listeners = Vec::new();
        for port in config.cluster.iter().flat_map(|_| [node.router_port, node.probe_port()]) {
            let address = SocketAddr::from((node.address.0, port));
            listeners.push(
                TcpListener::bind(address)
                    .await
                    .map_err(|error| StartError::Listen(address, error))?,
            );
        }

        let endpoints = running
            .into_iter()
            .map(|record| (record.place(), Endpoint::new(record, &config.network)));
        let router = Arc::new(Self {
            cursors: Mutex::default(),
            amending: tokio::sync::Mutex::default(),
            upstream: Upstream::new(config.name_servers),
            probes: Semaphore::new(16),
            runtime: tokio::runtime::Handle::current(),
            peers: Peers::new(key.clone()),
            endpoints: RwLock::new(endpoints.collect()),
            settings,
            node,
            key,
            store,
            overlay,
            snapshot: Mutex::new(snapshot),
            store_trouble: Mutex::default(),
            directory: RwLock::default(),
            revision: watch::Sender::new(0),
            orders: Default::default(),
            policy: RwLock::default(),
            tidy: Notify::new(),
            catch_ups: Semaphore::new(4),
            tasks: Mutex::default(),
        });
        if let Err(error) = router.bring_up(listeners.try_into().ok(), remembered).await {
            // The error that stopped the start is the one to report.
            router.shut_down().await;
            return Err(error);
        }
        Ok(router)
    }

    /// With `remembered`, etcd is out of reach, and the router starts from that directory.
    async fn bring_up(
        self: &Arc<Self>,
        listeners: Option<[TcpListener; 2]>,
        remembered: Option<Vec<Change>>,
    ) -> Result<(), StartError> {
        // The firewall of a running host already knows the other nodes, and must not forget them.
        let fresh = self.endpoints.read().is_empty();
        self.raise_networks(fresh).await?;
        let follower = Follower { router: Arc::clone(self) };
        let (feed, lease) = match remembered {
            Some(changes) => {
                follower.start_from_memory(&changes).await;
                (None, None)
            }
            None => {
                self.register().await?;
                let lease = membership::announce(&self.store, &self.node).await?;
                let feed = follower.start_over().await?;
                self.release_stale_claims().await?;
                (Some(feed), lease)
            }
        };
        if !fresh {
            self.overlay.segments.lock().await.set_nodes(self.other_nodes(), true).await?;
        }

        let mut tasks = self.tasks.lock();
        tasks.spawn(follower.run(feed));
        tasks.spawn(Arc::clone(self).keep_tidy());
        if let Some([sessions, probes]) = listeners {
            let router = Arc::clone(self);
            tasks.spawn(async move { membership::stay(&router.store, &router.node, lease).await });
            tasks.spawn(Arc::clone(self).keep_snapshot());
            tasks.spawn(peer::serve(sessions, Arc::clone(self)));
            tasks.spawn(peer::answer_probes(probes));
        }
        Ok(())
    }

    /// Sets up the default network and those of the running containers, and removes any other.
    async fn raise_networks(&self, fresh: bool) -> Result<(), StartError> {
        let mut wanted = BTreeMap::from([(self.network().id(), (*self.network(), Vec::new()))]);
        for record in self.local_records() {
            let Some(network) = record.network.ranges(self.network()) else { continue };
            let (_, published) = wanted.entry(network.id()).or_insert((network, Vec::new()));
            published.extend(record.published.iter().map(|&port| (record.address, port)));
        }
        let mut segments = self.overlay.segments.lock().await;
        for (network, published) in wanted.into_values() {
            segments.raise(network, published, fresh).await?;
        }
        segments.sweep().await.iter().for_each(|error| tracing::warn!("{error}"));
        Ok(())
    }

    /// Writes this node and its containers to the store, where they are missing.
    pub(crate) async fn register(&self) -> Result<(), StartError> {
        membership::join(&self.store, self.settings, &self.node).await?;
        Ok(self.renew_claims().await?)
    }

    /// Leaves the cluster. The overlay stays up if any container still needs it.
    pub async fn stop(&self) {
        for error in self.shut_down().await {
            tracing::warn!("{error}");
        }
    }

    async fn shut_down(&self) -> Vec<StartError> {
        self.tasks.lock().abort_all();
        self.save_snapshot();
        let empty = self.endpoints.read().is_empty();
        let mut errors = Vec::new();
        if empty {
            errors.extend(self.overlay.tear_down().await.into_iter().map(StartError::from));
        }
        // If this does not get through, the lease runs out.
        let left = timeout(HURRY, membership::leave(&self.store, &self.node, empty)).await;
        errors.extend(left.ok().and_then(Result::err).map(StartError::from));
        errors
    }
}

/// Removes a host's links, routes and rules, and its keys in etcd. No daemon may be running. It
/// goes on past a failure.
pub async fn purge(config: &Config) -> Vec<StartError> {
    let mut errors: Vec<_> =
        overlay::purge(config).await.into_iter().map(StartError::from).collect();
    if let Some(cluster) = &config.cluster {
        let leave = async {
            let store = Store::Etcd(Box::new(Etcd::connect(&cluster.etcd, &cluster.tls).await?));
            membership::forget(
                &store,
                &membership::describe_node(config, &resolve_endpoints(&cluster.etcd).await?)?,
            )
            .await
        };
        errors.extend(leave.await.err());
    }
    errors
}

/// Checks that a daemon with `config` could join its cluster, and returns the cluster's hosts.
pub async fn check_cluster(config: &Config) -> Result<usize, StartError> {
    let Some(cluster) = &config.cluster else { return Ok(1) };
    let store = Store::Etcd(Box::new(Etcd::connect(&cluster.etcd, &cluster.tls).await?));
    let node = membership::describe_node(config, &resolve_endpoints(&cluster.etcd).await?)?;
    membership::check(&store, config.settings(), &node).await?;
    Ok(store.list(&Key::Node(String::new()).path()).await?.len())
}
