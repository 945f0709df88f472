//! Starting and stopping a router.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tokio::net::TcpListener;
use tokio::sync::{Notify, Semaphore, watch};

use super::Router;
use crate::allocate::Cursor;
use crate::follow::Follower;
use crate::overlay::Overlay;
use crate::peer::{self, Peers};
use crate::records::{Key, NetworkRecord};
use crate::store::{Embedded, Etcd, Store, resolve_endpoints};
use crate::{ClusterKey, Config, ContainerRecord, Endpoint, StartError, membership};

impl Router {
    /// Joins the cluster and sets up the overlay. `running` are the containers that an earlier
    /// daemon attached and that still run. On failure the host is left as it was.
    pub async fn start(
        config: Config,
        running: Vec<ContainerRecord>,
    ) -> Result<Arc<Self>, StartError> {
        let settings = NetworkRecord {
            network: config.network,
            vxlan_port: config.vxlan_port,
            vni: config.vni,
        };
        let (store, etcd, key) = match &config.cluster {
            Some(cluster) => {
                let store =
                    Store::Etcd(Box::new(Etcd::connect(&cluster.etcd, &cluster.tls).await?));
                (store, resolve_endpoints(&cluster.etcd).await?, cluster.key.clone())
            }
            None => (
                Store::Embedded(Embedded::open(&config.state_dir)?),
                Vec::new(),
                ClusterKey::generate(),
            ),
        };
        if config.cluster.is_none() && running.is_empty() {
            // Nobody else has to agree, so a lone host with no containers may change its subnet.
            store.set(&Key::Network.path(), None).await?;
        }
        let node = membership::describe_node(&config, &etcd)?;
        let overlay = Overlay::plan(&config, settings, &node, &etcd).await?;
        membership::check(&store, settings, &node).await?;
        let address = SocketAddr::from((node.address.0, node.router_port));
        let listener = match config.cluster {
            Some(_) => Some(
                TcpListener::bind(address)
                    .await
                    .map_err(|error| StartError::Listen(address, error))?,
            ),
            None => None,
        };

        let endpoints = running.into_iter().map(|record| (record.address, Endpoint::new(record)));
        let router = Arc::new(Self {
            cursor: Mutex::new(Cursor::new(config.network.subnet(), &node.name)),
            peers: Peers::new(key.clone(), config.network),
            endpoints: RwLock::new(endpoints.collect()),
            network: config.network,
            node,
            key,
            store,
            overlay,
            store_trouble: Mutex::default(),
            directory: RwLock::default(),
            revision: watch::Sender::new(0),
            orders: Default::default(),
            policy: RwLock::default(),
            tidy: Notify::new(),
            catch_ups: Semaphore::new(4),
            tasks: Mutex::default(),
        });
        if let Err(error) = router.bring_up(settings, listener).await {
            // The error that stopped the start is the one to report.
            router.shut_down().await;
            return Err(error);
        }
        Ok(router)
    }

    async fn bring_up(
        self: &Arc<Self>,
        settings: NetworkRecord,
        listener: Option<TcpListener>,
    ) -> Result<(), StartError> {
        // The firewall of a running host already knows the other nodes, and must not forget them.
        if self.endpoints.read().is_empty() {
            self.overlay.set_up(&[]).await?;
        }
        let tunnel = match listener {
            Some(_) => Some(self.overlay.open_tunnel(&self.node).await?),
            None => None,
        };
        let lease = membership::join(&self.store, settings, &self.node).await?;
        self.renew_claims().await?;
        let mut follower = Follower { router: Arc::clone(self), tunnel, walled: Vec::new() };
        let feed = follower.start_over().await?;
        if !self.endpoints.read().is_empty() {
            self.overlay.set_up(&follower.walled).await?;
        }
        self.release_stale_claims().await?;

        let mut tasks = self.tasks.lock();
        tasks.spawn(follower.run(feed));
        tasks.spawn(Arc::clone(self).keep_tidy());
        if let Some(listener) = listener {
            tasks.spawn(peer::serve(listener, Arc::clone(self)));
        }
        let router = Arc::clone(self);
        tasks.spawn(async move {
            if let (Store::Etcd(etcd), Some(lease)) = (&router.store, lease) {
                membership::stay(etcd, &router.node, lease).await;
            }
        });
        Ok(())
    }

    /// Leaves the cluster. The overlay stays up if any container still needs it.
    pub async fn stop(&self) {
        for error in self.shut_down().await {
            tracing::warn!("{error}");
        }
    }

    async fn shut_down(&self) -> Vec<StartError> {
        self.tasks.lock().abort_all();
        let empty = self.endpoints.read().is_empty();
        let mut errors = Vec::new();
        if empty {
            errors.extend(self.overlay.tear_down().await.into_iter().map(StartError::from));
        }
        errors.extend(
            membership::leave(&self.store, &self.node, empty).await.err().map(StartError::from),
        );
        errors
    }
}
