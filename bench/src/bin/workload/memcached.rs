//! The load that memtier_benchmark makes by default, since Debian does not package it: 200
//! connections with one request out on each, ten gets to a set, and 32-byte values.

use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::net::{IpAddr, TcpStream};
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, EventData, EventFlags};
use slim_bench::results::percentiles;

const CONNECTIONS: u64 = 200;
const KEYS: usize = 1000;

struct Connection {
    stream: TcpStream,
    asked: Instant,
    reply: Vec<u8>,
}

impl Connection {
    fn ask(&mut self, serial: usize) -> io::Result<()> {
        let key = serial % KEYS;
        let request = match serial % 11 {
            0 => format!("set key{key} 0 0 32\r\n{serial:032}\r\n"),
            _ => format!("get key{key}\r\n"),
        };
        self.reply.clear();
        self.asked = Instant::now();
        self.stream.write_all(request.as_bytes())
    }

    /// Returns whether the reply is whole.
    fn read(&mut self) -> io::Result<bool> {
        let mut bytes = [0; 256];
        let count = self.stream.read(&mut bytes)?;
        self.reply.extend(&bytes[..count]);
        if count == 0 || self.reply.ends_with(b"ERROR\r\n") {
            return Err(io::Error::other(format!(
                "memcached said \"{}\"",
                self.reply.escape_ascii()
            )));
        }
        Ok(self.reply.ends_with(b"END\r\n") || self.reply == b"STORED\r\n")
    }
}

/// Gives thousands of requests a second, and their 99th percentile in milliseconds.
pub fn load(server: IpAddr, time: Duration) -> io::Result<Vec<f64>> {
    let (poller, mut connections) = (epoll::create(epoll::CreateFlags::empty())?, Vec::new());
    for index in 0..CONNECTIONS {
        let stream = TcpStream::connect((server, 11211))?;
        epoll::add(&poller, &stream, EventData::new_u64(index), EventFlags::IN)?;
        let mut connection = Connection { stream, asked: Instant::now(), reply: Vec::new() };
        // Once this is answered, the server has accepted.
        connection.ask(1)?;
        while !connection.read()? {}
        connections.push(connection);
    }
    let (start, mut serials, mut times) = (Instant::now(), 0.., Vec::new());
    connections
        .iter_mut()
        .zip(&mut serials)
        .try_for_each(|(connection, serial)| connection.ask(serial))?;
    let (mut waiting, mut space) = (CONNECTIONS, [MaybeUninit::uninit(); 256]);
    while waiting > 0 {
        for event in epoll::wait(&poller, &mut space, None)?.0 {
            let connection =
                &mut connections[usize::try_from(event.data.u64()).map_err(io::Error::other)?];
            if connection.read()? {
                let now = Instant::now();
                times.push((now - connection.asked).as_secs_f64() * 1e3);
                match serials.next().filter(|_| now < start + time) {
                    Some(serial) => connection.ask(serial)?,
                    None => waiting -= 1,
                }
            }
        }
    }
    Ok(vec![times.len() as f64 / start.elapsed().as_secs_f64() / 1e3, percentiles(&times, [99])[0]])
}
