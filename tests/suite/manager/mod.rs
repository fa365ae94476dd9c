pub mod blocking;
mod lifetimes;
mod outages;
mod refusals;
mod refused;
pub mod runtimes;
mod schedule;
mod simulation;
mod single_flight;
