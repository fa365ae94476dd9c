//! A user's sign-in in a store.

mod by_name_alone;
mod changes_across_processes;
mod rotation;
mod several_apis;
mod signing_in_and_out;
mod simulation;
