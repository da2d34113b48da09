//! Saves an image to a file, and loads that file under another name.
//!
//! `cargo run --example archive_image IMAGE FILE NEW_NAME`

use std::env;
use std::error::Error;
use std::path::Path;

use ignite_client::Client;
use ignite_client::api::{ImageInfo, LoadImagesRequest, SaveImagesRequest};
use tokio::fs::File;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[tokio::main]
pub async fn main() -> Result<()> {
    let words: Vec<_> = env::args().skip(1).collect();
    let [image, file, name] = &words[..] else { return Err("give IMAGE FILE NEW_NAME".into()) };
    for loaded in round_trip(&Client::connect().await?, image, file.as_ref(), name).await? {
        println!("{} is also {name}", loaded.id);
    }
    Ok(())
}

/// Neither direction holds the whole archive in memory.
pub async fn round_trip(
    client: &Client,
    image: &str,
    file: &Path,
    name: &str,
) -> Result<Vec<ImageInfo>> {
    let archive = client.save_images(SaveImagesRequest { images: vec![image.into()] }).await?;
    archive.write_to(File::create(file).await?).await?;

    let request = LoadImagesRequest { tag: name.into(), ..Default::default() };
    Ok(client.load_images(request, File::open(file).await?).await?.images)
}
