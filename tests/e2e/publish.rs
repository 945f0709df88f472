//! A container's port on its host.

use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use rustix::process::Signal;
use slim_tests::{Lab, Namespace, Python, RunExt, wait_until};

use crate::networks::create_both;
use crate::server;

fn dial(from: &Namespace, to: &str) -> std::io::Result<TcpStream> {
    from.within(|| {
        TcpStream::connect_timeout(&to.parse::<SocketAddr>().unwrap(), Duration::from_secs(2))
    })
}

/// The address that `server` sees for a client.
#[track_caller]
fn seen(from: &Namespace, to: &str, server: &mut Python) -> String {
    let mut stream = dial(from, to).unwrap();
    let peer = server.eval("c, peer = l.accept(); c.sendall(b'!'); peer[0]");
    std::io::Read::read_exact(&mut stream, &mut [0]).unwrap();
    peer.as_str().unwrap().into()
}

#[test]
fn each_networks_port_is_reached_from_outside_the_host_and_its_own_containers() {
    let lab = Lab::create();
    let mut host = lab.lone_host("");
    create_both(&host);
    let mut servers = [("default", 8000), ("blue", 8001), ("red", 8002)].map(|(network, port)| {
        let options =
            format!("--network {network} --ip 10.32.0.9 -p {port}:80 -p 127.0.0.1:1{port}:80");
        (server(&host, &options, 80), port)
    });
    let address = host.address.clone();
    for round in 0..2 {
        for (server, port) in &mut servers {
            assert_eq!(seen(&lab.switch, &format!("{address}:{port}"), server), "198.18.0.254");
            assert_eq!(seen(&host.namespace, &format!("{address}:{port}"), server), address);
            assert_eq!(seen(&host.namespace, &format!("127.0.0.1:1{port}"), server), "169.254.1.1");
            assert_eq!(
                seen(&server.namespace(), &format!("{address}:{port}"), server),
                "169.254.1.1"
            );
            assert!(dial(&lab.switch, &format!("{address}:1{port}")).is_err());
        }
        // The rules are the kernel's, so they need no daemon.
        host.stop(Signal::KILL);
        drop(dial(&lab.switch, &format!("{address}:8001")).unwrap());
        host.resume();
        servers[1].0.exec("l.accept()");
        assert!(round == 0 || host.namespace.within(|| TcpListener::bind("0.0.0.0:8001")).is_err());
    }
    assert_eq!(servers[1].0.eval(&format!("dial('{address}', 8002)")), "ECONNREFUSED");

    // The link routes loopback addresses now, and its container must get nothing by that.
    let private = host.namespace.within(|| TcpListener::bind("127.0.0.5:99").unwrap());
    let inside = servers[0].0.namespace();
    inside.sh(
        "sysctl -qw net.ipv4.conf.all.route_localnet=1; ip route delete table local 127.0.0.0/8",
    );
    assert_eq!(dial(&inside, "127.0.0.5:99").unwrap_err().kind(), std::io::ErrorKind::TimedOut);
    drop(private);

    host.apply("[[rule]]\naction = 'deny'\nfrom = '198.18.0.254'\nto = 'network:red'");
    assert!(
        dial(&lab.switch, &format!("{address}:8002")).is_err()
            && dial(&lab.switch, &format!("{address}:8001")).is_ok()
    );
}

#[test]
fn a_udp_client_that_never_pauses_follows_the_port_to_its_next_container() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let client = lab.switch.within(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    let send = || client.send_to(b"hello", (host.address.as_str(), 5353)).unwrap();
    for _ in 0..2 {
        send();
        let mut server = host.python("-p 5353:53/udp");
        server.exec("u = socket(type=SOCK_DGRAM); u.bind(('', 53))");
        send();
        assert_eq!(server.eval("ready(u) and u.recv(9)"), "hello");
        server.finish();
        wait_until("it to go", || host.rows("containers").is_empty());
    }
}

#[test]
fn a_port_that_is_taken_is_refused_by_name() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let (hosts_own, _holder) = (
        host.namespace.within(|| TcpListener::bind("0.0.0.0:22").unwrap()),
        host.python("--name web -p 80:80"),
    );
    for (options, cause) in [
        ("-p 22:22", "Address already in use"),
        ("-p 127.0.0.1:80:80", "the container \"web\" has that host port"),
        ("-p 81:80 -p 81:82", "given twice"),
        ("-p 61000:80", "Slim uses that port"),
        ("-p 198.19.0.1:81:80", "Cannot assign requested address"),
    ] {
        let finished = host.run(options).arg("true").run();
        assert!(finished.code == 125 && finished.stderr.contains(cause), "{finished:?}");
    }
    drop(hosts_own);
}
