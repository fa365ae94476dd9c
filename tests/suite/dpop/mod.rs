pub mod clocks;
pub mod nonces;
mod proofs;
mod wrong_date;
