//! The layer on reqwest, as a tower service and as a middleware.

mod accepted_writes;
mod origins;
mod real_client;
mod redirects;
mod retry;
