//! Every test that needs no outside server, in one binary so that it is linked once.

#[path = "../support/mod.rs"]
mod support;

mod fixture;
mod memory_store;

mod back_pressure;
mod blocking;
mod bodies;
#[cfg(feature = "sign-in")]
mod browser_flow;
mod by_name_alone;
mod changing_sign_in;
mod composition;
mod connections;
mod credentials;
#[cfg(feature = "rustls-no-provider")]
mod desktops;
#[cfg(feature = "sign-in")]
mod device_flow;
mod discovery;
#[cfg(feature = "dpop")]
mod dpop;
#[cfg(feature = "dpop")]
mod dpop_clocks;
#[cfg(feature = "dpop")]
mod dpop_nonces;
#[cfg(feature = "dpop")]
mod dpop_wrong_date;
mod ended_sign_in;
#[cfg(feature = "file-store")]
mod file_store;
mod fleet;
mod fleet_simulation;
#[cfg(all(unix, feature = "redis"))]
mod fork;
mod grants;
#[cfg(feature = "tonic")]
mod grpc;
mod hints;
#[cfg(feature = "jwt")]
mod jwt;
#[cfg(feature = "jwt")]
mod jwt_bearer;
mod late_polls;
mod late_saves;
mod lifetimes;
mod named_sign_in;
mod origins;
mod outages;
#[cfg(feature = "pool")]
mod pool;
#[cfg(feature = "pool")]
mod pool_eviction;
#[cfg(feature = "pool")]
mod pool_outages;
#[cfg(feature = "pool")]
mod pool_queues;
#[cfg(feature = "pool")]
mod pool_removal;
#[cfg(feature = "pool")]
mod pool_simulation;
#[cfg(feature = "pool")]
mod pool_stress;
mod properties;
mod record_owner;
mod refusals;
mod refused;
mod replies;
mod requests;
#[cfg(feature = "reqwest-middleware")]
mod reqwest;
mod retry;
mod revocation;
mod runtimes;
mod schedule;
mod secrets;
mod sign_in;
mod sign_in_simulation;
mod simulation;
mod single_flight;
mod stack_simulation;
#[cfg(feature = "rustls-no-provider")]
mod tls;
mod waiting;
mod workloads;
