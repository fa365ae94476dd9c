//! Where Redis is, and how to open a connection to it.

use std::fmt;

use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, IntoConnectionInfo, aio::MultiplexedConnection,
};
use tokio_rustls::TlsConnector;
use tower::BoxError;

use crate::{
    common::{tcp, text, tls},
    error::Error,
};

pub(super) struct RedisEndpoint {
    client: Client,
}

impl RedisEndpoint {
    pub(super) fn parse(url: &str) -> Result<Self, Error> {
        // The error includes neither the URL nor the parser's error, since either could show a
        // password.
        let malformed = |_| {
            Error::config(
                "the Redis URL is not of the form redis[s]://[user:password@]host[:port][/db]",
            )
        };
        let info = text::trim(url).into_connection_info().map_err(malformed)?;
        if matches!(info.addr(), ConnectionAddr::TcpTls { insecure: true, .. }) {
            return Err(Error::config(
                "the Redis URL ends in #insecure, but certificates are always checked; remove it, \
                 and for a private CA set SSL_CERT_FILE or pass a connection to `RedisStore::new`",
            ));
        }
        // Skip `CLIENT SETINFO`, which would add a round trip to every reconnection.
        let settings = info.redis_settings().clone().set_skip_set_lib_name();
        // Set `TCP_NODELAY`. Commands are pipelined, and Nagle's algorithm would hold one back
        // until the previous one is acknowledged.
        let tcp = info.tcp_settings().clone().set_nodelay(true);
        let info = info.set_redis_settings(settings).set_tcp_settings(tcp);
        Ok(Self { client: Client::open(info).map_err(malformed)? })
    }

    /// Opens a connection, and spawns the task that drives it on the current runtime.
    pub(super) async fn connect(&self) -> Result<MultiplexedConnection, BoxError> {
        // Turn the redis crate's timeouts off, since `BoundedStore` puts a timeout on every call.
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let info = self.client.get_connection_info();
        let ConnectionAddr::TcpTls { host, port, .. } = info.addr() else {
            return Ok(self.client.get_multiplexed_async_connection_with_config(&config).await?);
        };
        // Do the TLS handshake ourselves. The redis crate leaves rustls to pick a default crypto
        // provider, which can panic.
        let tls = TlsConnector::from(tls::client_config().await?);
        let tcp = tcp::connect(host, *port).await?;
        let stream = tls.connect(host.clone().try_into()?, tcp).await?;
        let (connection, driver) =
            MultiplexedConnection::new_with_config(info.redis_settings(), stream, config).await?;
        tokio::spawn(driver);
        Ok(connection)
    }
}

/// The address alone, without the password.
impl fmt::Display for RedisEndpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.client.get_connection_info().addr().fmt(f)
    }
}
