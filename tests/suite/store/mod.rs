mod by_name_alone;
mod changing_sign_in;
mod faulty_store;
#[cfg(feature = "file-store")]
mod file_store;
#[cfg(all(target_os = "linux", feature = "file-store"))]
mod file_systems;
mod fleet;
mod fleet_simulation;
#[cfg(all(unix, feature = "redis"))]
mod fork;
mod late_saves;
mod leases;
mod named_sign_in;
mod odd_records;
mod other_credentials;
mod record_owner;
mod revoking;
mod several_apis;
mod sign_in;
mod sign_in_simulation;
mod stated_waits;
#[cfg(feature = "file-store")]
mod sweep;
mod three_methods;
