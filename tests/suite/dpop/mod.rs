mod clocks;
mod kept_nonces;
mod nonces;
mod proofs;
mod wrong_date;
