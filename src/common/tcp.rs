//! Opening a TCP connection to a name that may have several addresses (RFC 8305).
//!
//! hyper-util's `HttpConnector` races only IPv6 against IPv4. Within one family it tries an address
//! once the one before has failed, which takes minutes if that one drops every packet.

use std::{io, net::SocketAddr, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    net::{TcpStream, lookup_host},
    time::timeout,
};

/// How long a pending connect has before the next address is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

/// Returns the first connection that succeeds. No connect is abandoned before then, so a slow link
/// still connects, and only the caller's own timeout ends the wait.
pub(crate) async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    let found = lookup_host((host, port)).await.map_err(|error| during("dns", error))?;
    let mut untried = alternate_families(found.collect()).into_iter();
    let mut pending = FuturesUnordered::new();
    let mut first_error = None;
    loop {
        pending.extend(untried.next().map(TcpStream::connect));
        let ended = if untried.as_slice().is_empty() {
            pending.next().await
        } else {
            let Ok(ended) = timeout(HEAD_START, pending.next()).await else { continue };
            ended
        };
        match ended {
            Some(Ok(stream)) => {
                stream.set_nodelay(true)?;
                return Ok(stream);
            }
            Some(Err(error)) => first_error = first_error.or(Some(error)),
            None => {
                let error = first_error.unwrap_or_else(|| io::Error::other("no address was found"));
                return Err(during("tcp connect", error));
            }
        }
    }
}

/// Takes IPv6 and IPv4 addresses in turn, starting with the resolver's first choice.
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let prefers_ipv6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (preferred, others): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == prefers_ipv6);
    let mut others = others.into_iter();
    let mut ordered = Vec::new();
    for address in preferred {
        ordered.push(address);
        ordered.extend(others.next());
    }
    ordered.extend(others);
    ordered
}

fn during(step: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{step} error: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_take_turns_and_each_keeps_the_resolvers_order() {
        let parse = |list: &str| -> Vec<SocketAddr> {
            list.split_whitespace().map(|address| address.parse().unwrap()).collect()
        };
        for (found, tried) in [
            ("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4", "[::1]:1 127.0.0.1:4 [::1]:2 [::1]:3"),
            ("127.0.0.1:1 [::1]:2 [::1]:3 [::1]:4", "127.0.0.1:1 [::1]:2 [::1]:3 [::1]:4"),
            ("", ""),
        ] {
            assert_eq!(alternate_families(parse(found)), parse(tried));
        }
    }
}
