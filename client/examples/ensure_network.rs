//! Creates a network unless it exists, by acting on an error's reason and not on its words.
//!
//! `cargo run --example ensure_network NAME`

use std::env;

use ignite_client::api::{ErrorReason, NetworkInfo};
use ignite_client::{Client, Result};

#[tokio::main]
pub async fn main() -> Result<()> {
    let name = env::args().nth(1).unwrap_or("example".into());
    let network = ensure_network(&Client::connect().await?, &name).await?;
    println!("{} has the subnet {}", network.name, network.subnet);
    Ok(())
}

/// Returns the network of this name, new or old.
pub async fn ensure_network(client: &Client, name: &str) -> Result<NetworkInfo> {
    match client.create_network(name).await {
        Err(error) if error.reason() == ErrorReason::Taken => client.get_network(name).await,
        // Its node died, or lost the quorum. The network may have been made all the same.
        Err(error) if error.is_outcome_unknown() => client.get_network(name).await.or(Err(error)),
        outcome => outcome,
    }
}
