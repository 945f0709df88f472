//! The store of a cluster.

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, EventType, GetOptions, Identity,
    KeyValue, PutOptions, TlsOptions, Txn, TxnOp, TxnOpResponse, WatchOptions, WatchStream,
    Watcher,
};
use tokio::time::timeout;

use super::{Batch, Change, Entry, Feed, StoreError};
use crate::EtcdTls;
use crate::records::PREFIX;

const PATIENCE: Duration = Duration::from_secs(5);
/// etcd drops a client that pings more often than every 5 seconds.
const PING_EVERY: Duration = Duration::from_secs(10);
const PAGE: i64 = 1000;
/// A watch that catches up may get several large policies in one message.
const MAX_REPLY: usize = 256 << 20;

pub struct Etcd {
    client: Client,
    endpoints: String,
}

/// The addresses behind `http://host:port` endpoints.
pub async fn resolve_endpoints(endpoints: &[String]) -> Result<Vec<SocketAddr>, StoreError> {
    let mut addresses = Vec::new();
    for endpoint in endpoints {
        let authority = endpoint.split_once("://").map_or(endpoint.as_str(), |(_, rest)| rest);
        let found = tokio::net::lookup_host(authority.trim_end_matches('/')).await;
        addresses.extend(found.map_err(|error| failure(endpoint, &error))?);
    }
    Ok(addresses)
}

/// tonic says "transport error", and keeps the cause that matters at the end of the chain.
fn failure(endpoints: &str, error: &(dyn Error + 'static)) -> StoreError {
    let (mut cause, mut source) = match error.downcast_ref() {
        Some(etcd_client::Error::GRpcStatus(status)) => {
            (status.message().to_owned(), status.source())
        }
        Some(etcd_client::Error::TransportError(error)) => (error.to_string(), error.source()),
        _ => (error.to_string(), error.source()),
    };
    while let Some(error) = source {
        (cause, source) = (error.to_string(), error.source());
    }
    StoreError::Etcd { endpoints: endpoints.into(), cause }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn put(kv: &KeyValue) -> Change {
    Change { key: text(kv.key()), value: Some(text(kv.value())) }
}

impl Etcd {
    pub async fn connect(endpoints: &[String], tls: &EtcdTls) -> Result<Self, StoreError> {
        let mut options = ConnectOptions::new()
            .with_connect_timeout(PATIENCE / 2)
            .with_keep_alive(PING_EVERY, PATIENCE)
            // A member that is cut off from the rest must end our watch, and not just go quiet.
            .with_require_leader(true);
        if let Some(ca) = &tls.ca {
            let mut settings = TlsOptions::new().ca_certificate(Certificate::from_pem(ca));
            if let Some((certificate, key)) = &tls.identity {
                settings = settings.identity(Identity::from_pem(certificate, key));
            }
            options = options.with_tls(settings);
        }
        let joined = endpoints.join(", ");
        let client = Client::connect(endpoints, Some(options))
            .await
            .map_err(|error| failure(&joined, &error))?;
        Ok(Self { client, endpoints: joined })
    }

    async fn call<T>(
        &self,
        request: impl Future<Output = Result<T, etcd_client::Error>>,
    ) -> Result<T, StoreError> {
        match timeout(PATIENCE, request).await {
            Ok(result) => result.map_err(|error| failure(&self.endpoints, &error)),
            Err(_) => Err(self.failed(format!("no answer in {} seconds", PATIENCE.as_secs()))),
        }
    }

    fn failed(&self, cause: impl Into<String>) -> StoreError {
        StoreError::Etcd { endpoints: self.endpoints.clone(), cause: cause.into() }
    }

    pub async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        let response = self.call(self.client.kv_client().get(key, None)).await?;
        Ok(response
            .kvs()
            .first()
            .map(|kv| Entry { value: text(kv.value()), revision: kv.mod_revision() }))
    }

    pub async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<&str>,
    ) -> Result<Result<(), Option<String>>, StoreError> {
        let holds = match expected {
            Some(value) => Compare::value(key, CompareOp::Equal, value),
            None => Compare::version(key, CompareOp::Equal, 0),
        };
        let write =
            new.map_or_else(|| TxnOp::delete(key, None), |value| TxnOp::put(key, value, None));
        let txn = Txn::new().when([holds]).and_then([write]).or_else([TxnOp::get(key, None)]);
        let response = self.call(self.client.kv_client().txn(txn)).await?;
        Ok(match response.op_responses().first() {
            Some(TxnOpResponse::Get(found)) => Err(found.kvs().first().map(|kv| text(kv.value()))),
            _ => Ok(()),
        })
    }

    pub async fn put(&self, key: &str, value: &str) -> Result<(), StoreError> {
        self.call(self.client.kv_client().put(key, value, None)).await.map(drop)
    }

    /// All keys under `prefix`, which ends in a slash, at one revision.
    pub async fn list(&self, prefix: &str) -> Result<Batch, StoreError> {
        let mut snapshot = Batch { revision: 0, changes: Vec::new() };
        let mut from = prefix.as_bytes().to_vec();
        // '0' follows '/', so this is the first key past the prefix.
        let end = format!("{}0", prefix.trim_end_matches('/'));
        loop {
            let options = GetOptions::new()
                .with_range(end.as_str())
                .with_limit(PAGE)
                .with_revision(snapshot.revision);
            let page = self
                .call(
                    self.client
                        .kv_client()
                        .max_decoding_message_size(MAX_REPLY)
                        .get(from, Some(options)),
                )
                .await?;
            if snapshot.revision == 0 {
                snapshot.revision = page.header().map_or(0, etcd_client::ResponseHeader::revision);
            }
            snapshot.changes.extend(page.kvs().iter().map(put));
            match page.kvs().last() {
                Some(last) if page.more() => from = [last.key(), b"\0"].concat(),
                _ => return Ok(snapshot),
            }
        }
    }

    pub async fn follow(&self) -> Result<(Batch, Feed), StoreError> {
        let snapshot = self.list(PREFIX).await?;
        let options = WatchOptions::new().with_prefix().with_start_revision(snapshot.revision + 1);
        let (watcher, stream) = self
            .call(
                self.client
                    .watch_client()
                    .max_decoding_message_size(MAX_REPLY)
                    .watch(PREFIX, Some(options)),
            )
            .await?;
        let watch = Watch { _watcher: watcher, stream, endpoints: self.endpoints.clone() };
        Ok((snapshot, Feed::Etcd(Box::new(watch))))
    }

    /// Writes a key that lasts `ttl` past the last renewal, and returns its lease.
    pub async fn put_leased(
        &self,
        key: &str,
        value: &str,
        ttl: Duration,
    ) -> Result<i64, StoreError> {
        let seconds = ttl.as_secs().cast_signed();
        let lease = self.call(self.client.lease_client().grant(seconds, None)).await?.id();
        self.call(self.client.kv_client().put(
            key,
            value,
            Some(PutOptions::new().with_lease(lease)),
        ))
        .await?;
        Ok(lease)
    }

    /// Renews `lease` at each `interval`, until that fails.
    pub async fn renew(
        &self,
        lease: i64,
        interval: Duration,
    ) -> Result<std::convert::Infallible, StoreError> {
        let (mut keeper, mut replies) =
            self.call(self.client.lease_client().keep_alive(lease)).await?;
        loop {
            tokio::time::sleep(interval).await;
            self.call(keeper.keep_alive()).await?;
            if self.call(replies.message()).await?.is_none_or(|reply| reply.ttl() <= 0) {
                return Err(self.failed("this node's lease expired"));
            }
        }
    }
}

pub struct Watch {
    /// Dropping this ends the stream.
    _watcher: Watcher,
    stream: WatchStream,
    endpoints: String,
}

impl Watch {
    pub async fn next(&mut self) -> Result<Batch, StoreError> {
        let message =
            self.stream.message().await.map_err(|error| failure(&self.endpoints, &error))?;
        // Compaction past our revision is one cause of a cancelled watch.
        let Some(response) = message.filter(|response| !response.canceled()) else {
            return Err(StoreError::Etcd {
                endpoints: self.endpoints.clone(),
                cause: "it ended the watch".into(),
            });
        };
        let mut batch = Batch { revision: 0, changes: Vec::new() };
        for event in response.events() {
            let Some(kv) = event.kv() else { continue };
            batch.revision = kv.mod_revision();
            batch.changes.push(match event.event_type() {
                EventType::Put => put(kv),
                EventType::Delete => Change { key: text(kv.key()), value: None },
            });
        }
        Ok(batch)
    }
}
