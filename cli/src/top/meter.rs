//! Turns the daemon's byte counts into rates.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Instant;

use serde::Serialize;
use slim_control::{Client, ClientError, Flow, Status};

/// In bits a second.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Rates {
    pub send_rate: f64,
    pub receive_rate: f64,
}

#[derive(Serialize)]
pub struct Measured {
    #[serde(flatten)]
    pub flow: Flow,
    #[serde(flatten)]
    pub rates: Rates,
}

/// This is also the `--json` output.
#[derive(Serialize)]
pub struct Activity {
    pub container: String,
    pub network: String,
    #[serde(flatten)]
    pub rates: Rates,
    pub connections: Vec<Measured>,
}

pub struct Reading {
    pub status: Status,
    pub containers: Vec<Activity>,
}

type Ends = (String, SocketAddr, SocketAddr);

pub struct Meter {
    daemon: Client,
    /// Empty for all.
    wanted: Vec<String>,
    last: Option<(Instant, HashMap<Ends, [u64; 2]>)>,
}

impl Meter {
    pub fn new(daemon: Client, wanted: Vec<String>) -> Self {
        Self { daemon, wanted, last: None }
    }

    /// The rates are those since the last reading, and 0 in the first.
    pub fn read(&mut self) -> Result<Reading, ClientError> {
        let (status, containers, flows) =
            (self.daemon.status()?, self.daemon.containers()?, self.daemon.traffic()?);
        let ends =
            |flow: &Flow| (flow.container_id.clone(), flow.connection.local, flow.connection.peer);
        let (now, counts) =
            (Instant::now(), flows.iter().map(|flow| (ends(flow), [flow.sent, flow.received])));
        let last = self.last.replace((now, counts.collect()));

        let mut by_container = HashMap::<_, Vec<_>>::new();
        for flow in flows {
            let rates = last.as_ref().map_or_else(Rates::default, |(then, counts)| {
                // A connection that is new has carried all of its bytes since.
                let [sent, received] = counts.get(&ends(&flow)).copied().unwrap_or_default();
                let rate = |count: u64, old| {
                    count.checked_sub(old).unwrap_or(count) as f64 * 8.0
                        / (now - *then).as_secs_f64()
                };
                Rates {
                    send_rate: rate(flow.sent, sent),
                    receive_rate: rate(flow.received, received),
                }
            });
            by_container
                .entry(flow.container_id.clone())
                .or_default()
                .push(Measured { flow, rates });
        }
        let wanted = containers
            .into_iter()
            .filter(|container| self.wanted.is_empty() || self.wanted.contains(&container.name));
        let activity = |container: slim_control::Container| {
            let connections = by_container.remove(&container.id).unwrap_or_default();
            let sum = |rate: fn(Rates) -> f64| {
                connections.iter().fold(0.0, |sum, each| sum + rate(each.rates))
            };
            let rates = Rates {
                send_rate: sum(|rates| rates.send_rate),
                receive_rate: sum(|rates| rates.receive_rate),
            };
            Activity { container: container.name, network: container.network, rates, connections }
        };
        Ok(Reading { status, containers: wanted.map(activity).collect() })
    }
}
