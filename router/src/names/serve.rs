//! One container's name server.

use std::io;
use std::net::{SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use hickory_proto::op::{Message, ResponseCode};
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::{Instant, sleep_until, timeout};

use super::answer::{Verdict, answer, reply};
use super::forward::{PORT, forward, read_framed, write_framed};
use crate::policy::{Action, Protocol};
use crate::{GATEWAY_V4, Network, OverlayAddr, Router};

/// A container gets a thousand answers a second, and this many at once after a pause.
const EACH: Duration = Duration::from_millis(1);
const BURST: u32 = 200;
const MAX_FORWARDED: usize = 64;
const MAX_STREAMS: usize = 8;
const IDLE: Duration = Duration::from_secs(10);
/// No honest query is longer, and a longer one takes longer to parse.
const MAX_QUERY: usize = 1232;

pub struct NameServer {
    router: Arc<Router>,
    network: Network,
    client: OverlayAddr,
    datagrams: UdpSocket,
    streams: TcpListener,
    /// When the queries so far will have been paid for.
    paid: Mutex<Instant>,
}

impl NameServer {
    /// Listens on `link`, the host's end of the link of the container at `client`.
    pub fn open(
        router: &Arc<Router>,
        network: Network,
        client: OverlayAddr,
        link: &str,
    ) -> io::Result<Self> {
        let open = |kind: Type| {
            let socket = Socket::new(Domain::IPV4, kind.nonblocking(), None)?;
            socket.bind_device(Some(link.as_bytes()))?;
            socket.set_reuse_address(true)?;
            socket.bind(&SocketAddrV4::new(GATEWAY_V4, router.node().router_port).into())?;
            io::Result::Ok(socket)
        };
        let streams = open(Type::STREAM)?;
        streams.listen(16)?;
        Ok(Self {
            router: Arc::clone(router),
            network,
            client,
            datagrams: UdpSocket::from_std(open(Type::DGRAM)?.into())?,
            streams: TcpListener::from_std(streams.into())?,
            paid: Mutex::new(Instant::now()),
        })
    }

    pub async fn run(self) {
        tokio::join!(self.serve_datagrams(), self.serve_streams());
    }

    async fn serve_datagrams(&self) {
        let mut under_way = FuturesUnordered::new();
        loop {
            tokio::select! {
                _ = self.datagrams.readable(), if under_way.len() < MAX_FORWARDED => {
                    let mut query = Vec::with_capacity(MAX_QUERY);
                    if let Ok((_, from)) = self.datagrams.try_recv_buf_from(&mut query) {
                        under_way.push(self.answer_datagram(query, from));
                    }
                }
                Some(()) = under_way.next() => {}
            }
        }
    }

    async fn answer_datagram(&self, query: Vec<u8>, from: SocketAddr) {
        if let Some(reply) = self.resolve(&query, Protocol::Udp).await {
            let _ = self.datagrams.send_to(&reply, from).await;
        }
    }

    async fn serve_streams(&self) {
        let mut under_way = FuturesUnordered::new();
        loop {
            tokio::select! {
                accepted = self.streams.accept(), if under_way.len() < MAX_STREAMS => {
                    self.wait_turn().await;
                    under_way.extend(accepted.map(|(stream, _)| self.answer_stream(stream)));
                }
                Some(_) = under_way.next() => {}
            }
        }
    }

    async fn answer_stream(&self, mut stream: TcpStream) -> Option<()> {
        loop {
            let query = timeout(IDLE, read_framed(&mut stream)).await.ok()?.ok()?;
            let reply =
                self.resolve(query.get(..MAX_QUERY).unwrap_or(&query), Protocol::Tcp).await?;
            timeout(IDLE, write_framed(&mut stream, &reply)).await.ok()?.ok()?;
        }
    }

    async fn wait_turn(&self) {
        let now = Instant::now();
        let paid = {
            let mut paid = self.paid.lock();
            *paid = now.max(*paid) + EACH;
            *paid
        };
        if paid > now + EACH * BURST {
            sleep_until(paid - EACH * BURST).await;
        }
    }

    async fn resolve(&self, query: &[u8], protocol: Protocol) -> Option<Vec<u8>> {
        self.wait_turn().await;
        let request = Message::from_vec(query).ok()?;
        let verdict = answer(&self.router.directory.read(), &self.network, &request);
        match verdict {
            Verdict::Ignore => None,
            Verdict::Reply(reply) => reply.to_vec().ok(),
            Verdict::Forward => {
                // We ask only whom the container could have asked itself.
                let (policy, mut servers) = (self.router.policy(), self.router.upstream.servers());
                let decide = |server| {
                    self.router.decide(
                        &policy,
                        &self.network,
                        self.client.0.into(),
                        server,
                        protocol,
                        PORT,
                    )
                };
                servers.retain(|&server| decide(server).action == Action::Allow);
                let failure = if servers.is_empty() {
                    ResponseCode::NXDomain
                } else {
                    ResponseCode::ServFail
                };
                forward(&servers, protocol, query)
                    .await
                    .or_else(|| reply(&request, failure).to_vec().ok())
            }
        }
    }
}
