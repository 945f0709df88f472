//! Passes a query for somebody else's name on, as it is.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use crate::policy::Protocol;

pub const PORT: u16 = 53;
/// For each server. Clients give up on us after five seconds.
const PATIENCE: Duration = Duration::from_secs(2);
const REREAD: Duration = Duration::from_secs(5);
const MAX_DATAGRAM: usize = 4096;

/// The name servers beyond Slim.
pub struct Upstream {
    configured: Option<Vec<IpAddr>>,
    hosts: Mutex<Option<(Instant, Vec<IpAddr>)>>,
}

impl Upstream {
    pub fn new(configured: Option<Vec<IpAddr>>) -> Self {
        Self { configured, hosts: Mutex::default() }
    }

    pub fn servers(&self) -> Vec<IpAddr> {
        self.configured.clone().unwrap_or_else(|| {
            let mut hosts = self.hosts.lock();
            hosts.take_if(|(read, _)| read.elapsed() >= REREAD);
            let read = || {
                (
                    Instant::now(),
                    super::host_settings().nameservers.iter().map(IpAddr::from).collect(),
                )
            };
            hosts.get_or_insert_with(read).1.clone()
        })
    }
}

/// The first reply that one of `servers` gives.
pub async fn forward(servers: &[IpAddr], protocol: Protocol, query: &[u8]) -> Option<Vec<u8>> {
    for &server in servers {
        if let Ok(Ok(reply)) =
            tokio::time::timeout(PATIENCE, exchange(server, protocol, query)).await
        {
            return Some(reply);
        }
    }
    None
}

async fn exchange(server: IpAddr, protocol: Protocol, query: &[u8]) -> io::Result<Vec<u8>> {
    if protocol == Protocol::Tcp {
        let mut stream = TcpStream::connect((server, PORT)).await?;
        write_framed(&mut stream, query).await?;
        return read_framed(&mut stream).await;
    }
    let any = if server.is_ipv4() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED)
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect((server, PORT)).await?;
    socket.send(query).await?;
    let mut reply = Vec::with_capacity(MAX_DATAGRAM);
    socket.recv_buf(&mut reply).await.map(|_| reply)
}

/// Over TCP a message follows its length (RFC 1035, 4.2.2).
pub async fn read_framed(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await.map(|_| message)
}

pub async fn write_framed(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    let len = u16::try_from(message.len()).map_err(io::Error::other)?;
    stream.write_all(&[&len.to_be_bytes(), message].concat()).await
}
