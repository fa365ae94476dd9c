//! `tests/interop/run` builds this against each released commit.

mod orders;

#[tokio::main]
async fn main() {
    let orders = std::env::args().nth(1).expect("no orders");
    println!("report: {}", orders::carry_out(&orders).await);
}
