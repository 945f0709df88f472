//! Socket addresses as they lie in an application's memory.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

pub const MAX_LEN: usize = size_of::<libc::sockaddr_storage>();

const AF_UNSPEC: u16 = 0;
const AF_INET: u16 = 2;
const AF_INET6: u16 = 10;

/// The same address with no v4-mapping.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// The address as a socket of the given family shows it.
pub fn in_family(address: SocketAddr, ipv6: bool) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(ip) if ipv6 => (ip.to_ipv6_mapped(), address.port()).into(),
        _ => address,
    }
}

/// Whether a connect to this would dissolve a connection.
pub fn is_unspecified(bytes: &[u8]) -> bool {
    bytes.starts_with(&AF_UNSPEC.to_ne_bytes())
}

/// Reads the address of a connect on a socket of the given family. Whatever this does not take,
/// the kernel refuses.
pub fn decode(bytes: &[u8], ipv6: bool) -> Option<SocketAddr> {
    let (&family, rest) = bytes.split_first_chunk()?;
    let (&port, rest) = rest.split_first_chunk()?;
    let ip = match (u16::from_ne_bytes(family), ipv6) {
        (AF_INET, false) => {
            let &[a, b, c, d, ..] = rest.first_chunk::<12>()?;
            IpAddr::V4(Ipv4Addr::new(a, b, c, d))
        }
        // The flow label comes first. The scope id, last, may be left off (RFC 2133).
        (AF_INET6, true) => IpAddr::V6(Ipv6Addr::from(*rest.get(4..)?.first_chunk::<16>()?)),
        _ => return None,
    };
    Some(SocketAddr::new(ip, u16::from_be_bytes(port)))
}

pub fn encode(address: SocketAddr) -> Vec<u8> {
    let port = address.port().to_be_bytes();
    match address {
        SocketAddr::V4(v4) => {
            [&AF_INET.to_ne_bytes()[..], &port, &v4.ip().octets(), &[0; 8]].concat()
        }
        SocketAddr::V6(v6) => [
            &AF_INET6.to_ne_bytes()[..],
            &port,
            &[0; 4],
            &v6.ip().octets(),
            &v6.scope_id().to_ne_bytes(),
        ]
        .concat(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn an_address_is_read_only_whole_and_in_its_own_family(ip: IpAddr, port: u16, len in 0..29usize) {
            let address = SocketAddr::new(ip, port);
            let bytes = encode(address);
            let (size, least) = if ip.is_ipv6() { (size_of::<libc::sockaddr_in6>(), 24) } else { (size_of::<libc::sockaddr_in>(), 16) };
            prop_assert_eq!(bytes.len(), size);
            prop_assert_eq!(decode(&bytes, !ip.is_ipv6()), None);
            prop_assert_eq!(decode(&bytes[..len.min(size)], ip.is_ipv6()), (len >= least).then_some(address));
        }
    }
}
