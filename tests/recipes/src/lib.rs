//! Runs the code of docs/other-clients.md with the real clients, against servers on loopback.

#![cfg(test)]

mod kafka;
mod otlp;
mod requests;
mod support;
mod versions;
mod websocket;

mod page {
    include!(concat!(env!("OUT_DIR"), "/page.rs"));
}
