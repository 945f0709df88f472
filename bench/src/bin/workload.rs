//! The server and client of the micro-benchmarks.
//!
//! `slim-workload serve` serves. `slim-workload ADDRESS` reads lines such as `stream 150`, runs
//! each test for that many milliseconds, and prints its result. `hold` takes a count of connections.

use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::net::{IpAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::net::{SocketFlags, acceptfrom_with};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use slim_bench::results::quantile;

const ECHO: u16 = 7001;
const SINK: u16 = 7002;
const BLOCKING: u16 = 7003;
const EPOLL: u16 = 7004;
const BLOCK: usize = 128 << 10;

fn now() -> f64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

fn main() -> io::Result<()> {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    match std::env::args().nth(1).as_deref().map(str::parse) {
        Some(Ok(server)) => measure(server),
        _ => serve(),
    }
}

fn serve() -> io::Result<()> {
    let start = |port, serve: fn(TcpListener) -> io::Result<()>| {
        let listener = TcpListener::bind(("0.0.0.0", port))?;
        std::thread::spawn(move || serve(listener).expect("the server keeps running"));
        io::Result::Ok(())
    };
    let before_listen = now();
    start(ECHO, echo)?;
    start(BLOCKING, echo)?;
    start(SINK, sink)?;
    start(EPOLL, echo_with_epoll)?;
    println!("ready at {before_listen}");
    io::copy(&mut io::stdin(), &mut io::sink()).map(drop)
}

fn echo(listener: TcpListener) -> io::Result<()> {
    let mut message = [0; 32];
    for stream in listener.incoming() {
        let mut stream = stream?;
        while let Ok(count @ 1..) = stream.read(&mut message) {
            stream.write_all(&message[..count])?;
        }
    }
    Ok(())
}

fn sink(listener: TcpListener) -> io::Result<()> {
    let mut block = vec![0; BLOCK];
    for stream in listener.incoming() {
        let mut stream = stream?;
        stream.read_exact(&mut block[..32])?;
        stream.write_all(&block[..32])?;
        while stream.read(&mut block)? > 0 {}
    }
    Ok(())
}

/// As nginx does it: one accept for each wake-up, and then a wait for the request.
fn echo_with_epoll(listener: TcpListener) -> io::Result<()> {
    let poller = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    listener.set_nonblocking(true)?;
    epoll::add(&poller, &listener, EventData::new_u64(0), EventFlags::IN)?;
    let (mut streams, mut message) = (std::collections::HashMap::new(), [0; 32]);
    loop {
        let mut space = [MaybeUninit::uninit(); 16];
        for event in epoll::wait(&poller, &mut space, None)?.0 {
            let key = event.data.u64();
            match streams
                .get_mut(&key)
                .map(|stream: &mut TcpStream| (stream.read(&mut message), stream))
            {
                Some((Ok(count @ 1..), stream)) => stream.write_all(&message[..count])?,
                Some(_) => drop(streams.remove(&key)),
                None => {
                    let Ok((stream, _)) = acceptfrom_with(&listener, SocketFlags::NONBLOCK) else {
                        continue;
                    };
                    let key = stream.as_raw_fd().cast_unsigned().into();
                    epoll::add(&poller, &stream, EventData::new_u64(key), EventFlags::IN)?;
                    streams.insert(key, stream.into());
                }
            }
        }
    }
}

fn measure(server: IpAddr) -> io::Result<()> {
    let mut held = Vec::new();
    for line in io::stdin().lines() {
        let line = line?;
        let (test, number) =
            line.split_once(' ').ok_or_else(|| io::Error::other("expected TEST NUMBER"))?;
        let number = number.parse().map_err(io::Error::other)?;
        let time = Duration::from_millis(number);
        let result = match test {
            "round-trip" => {
                let mut stream = TcpStream::connect((server, ECHO))?;
                median_micros(time, || exchange(&mut stream))
            }
            "connect-blocking" => median_micros(time, || first_byte(server, BLOCKING)),
            "connect-epoll" => median_micros(time, || first_byte(server, EPOLL)),
            "hold" => (0..number)
                .try_for_each(|_| first_byte(server, EPOLL).map(|stream| held.push(stream)))
                .map(|()| 0.0),
            "reach" => reach(server),
            "stream" => gigabits(server, time),
            _ => Err(io::Error::other(format!("there is no test {test:?}"))),
        };
        println!("{}", result?);
    }
    Ok(())
}

/// Tries every millisecond until the server answers, and returns the time of day.
fn reach(server: IpAddr) -> io::Result<f64> {
    let attempt = || {
        exchange(&mut TcpStream::connect_timeout(
            &(server, ECHO).into(),
            Duration::from_millis(10),
        )?)
    };
    let answered = (0..30_000)
        .any(|_| attempt().inspect_err(|_| std::thread::sleep(Duration::from_millis(1))).is_ok());
    if answered { Ok(now()) } else { Err(io::ErrorKind::TimedOut.into()) }
}

fn exchange(stream: &mut TcpStream) -> io::Result<()> {
    stream.write_all(&[0; 32])?;
    stream.read_exact(&mut [0; 32])
}

/// Closes with a reset when it is dropped, so that `TIME_WAIT` does not use up the ports.
struct Aborted(TcpStream);

impl Drop for Aborted {
    fn drop(&mut self) {
        let _ = rustix::net::sockopt::set_socket_linger(&self.0, Some(Duration::ZERO));
    }
}

fn first_byte(server: IpAddr, port: u16) -> io::Result<Aborted> {
    let mut stream = TcpStream::connect((server, port))?;
    exchange(&mut stream).map(|()| Aborted(stream))
}

/// Times `step` again and again. What it returns is dropped outside the timing.
fn median_micros<T>(time: Duration, mut step: impl FnMut() -> io::Result<T>) -> io::Result<f64> {
    let (end, mut times) = (Instant::now() + time, Vec::new());
    while Instant::now() < end {
        let start = Instant::now();
        let _made = step()?;
        times.push(start.elapsed().as_secs_f64() * 1e6);
    }
    Ok(quantile(&times, 1, 2))
}

fn gigabits(server: IpAddr, time: Duration) -> io::Result<f64> {
    let (mut stream, block) = (TcpStream::connect((server, SINK))?, vec![1; BLOCK]);
    // The receiver sizes its window from the time between its first bytes and its first full
    // window. An opening exchange, as iperf3 has, starts that clock alike on every network.
    exchange(&mut stream)?;
    let (start, mut blocks) = (Instant::now(), 0u32);
    while start.elapsed() < time {
        stream.write_all(&block)?;
        blocks += 1;
    }
    // The server closes once it has read everything.
    stream.shutdown(std::net::Shutdown::Write)?;
    stream.read_to_end(&mut Vec::new())?;
    Ok(f64::from(blocks) * BLOCK as f64 * 8.0 / start.elapsed().as_secs_f64() / 1e9)
}
