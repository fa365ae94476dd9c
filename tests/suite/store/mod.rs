mod faulty_store;
#[cfg(feature = "file-store")]
mod file_store;
mod fleet;
mod fleet_simulation;
#[cfg(all(unix, feature = "redis"))]
mod fork;
mod late_saves;
mod leases;
mod odd_records;
mod races;
mod record_owner;
mod record_owner_edge_cases;
mod revoking;
mod sign_in;
mod stated_waits;
#[cfg(feature = "file-store")]
mod sweep;
mod three_methods;
