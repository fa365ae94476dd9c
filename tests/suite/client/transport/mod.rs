mod connections;
#[cfg(feature = "rustls-no-provider")]
mod desktops;
#[cfg(feature = "rustls-no-provider")]
mod tls;
