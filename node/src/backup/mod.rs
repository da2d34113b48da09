//! What operators have declared, with the images that it needs, as one file.
//!
//! It holds no node, VM or key: a restored swarm is a new one, which the old nodes cannot join by
//! accident, and which starts its replicas afresh. Secrets are in it sealed, and volumes by name only.

mod format;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};

use ignite_image::Lease;
use ignite_proto::store::{
    Availability, BackupHeader, Record, RestoreRecords, Secret, Settings, UpdateNode,
    backup_part::Part, record::Kind, request::Command,
};
use ignite_swarm::FORMAT_VERSION;
use ignite_swarm::address::Pool;
use ignite_swarm::settings::{MAX_LABELS, check_settings};
use prost::Message;

use self::format::{PartReader, PartWriter, VERSION, damaged};
use crate::error::{Context, Error, Result, blocking};
use crate::images::{CHUNK_BYTES, blob, blob_record, blobs};
use crate::member::Member;
use crate::secrets::SecretsKey;
use crate::system::now_ms;

/// All records are held in memory until the file has proved whole.
const MAX_RECORD_BYTES: usize = 1 << 30;
const BATCH_BYTES: usize = 1 << 20;

pub async fn write(member: &Member, stale: bool, out: impl Write + Send + 'static) -> Result<()> {
    let (state, lease) = (member.cluster.read_unless(stale).await?, member.images.store.lease());
    let mut needed = BTreeMap::new();
    for image in state.images() {
        let name = state.tags_of(&image.id).next().unwrap_or(&image.id);
        member.images.fetch_whole(&lease, image).await.context(format!(
            "cannot fetch {name}, which a backup must hold unless it is removed"
        ))?;
        needed.extend(blobs(image)?.into_iter().map(|blob| (blob.digest.clone(), blob)));
    }
    blocking(move || -> std::io::Result<()> {
        let mut parts = PartWriter::new(out)?;
        parts.write(Part::Header(BackupHeader {
            version: VERSION,
            created_at: now_ms(),
            address_pool: Some(state.pool().to_record()),
            settings: Some(state.settings()),
        }))?;
        for kind in state.portable_records() {
            parts.write(Part::Record(Record { kind: Some(kind), version: FORMAT_VERSION }))?;
        }
        for blob in needed.values() {
            parts.write(Part::Blob(blob_record(blob)))?;
            let mut file = File::open(lease.store().path(&blob.digest))?;
            for _ in 0..blob.size.div_ceil(CHUNK_BYTES as u64) {
                let mut data = Vec::with_capacity(CHUNK_BYTES);
                (&mut file).take(CHUNK_BYTES as u64).read_to_end(&mut data)?;
                parts.write(Part::Data(data.into()))?;
            }
        }
        parts.finish()
    })
    .await
}

/// A backup whose header has been read.
pub struct Reader {
    pub pool: Pool,
    pub settings: Settings,
    parts: PartReader<Box<dyn Read + Send>>,
    /// The old swarm's, if the operator gave it.
    key: Option<SecretsKey>,
}

impl Reader {
    /// Blocks.
    pub fn open(file: Box<dyn Read + Send>, key: Option<SecretsKey>) -> Result<Self> {
        let mut parts = PartReader::new(file)?;
        let Some(Part::Header(header)) = parts.next()? else {
            return Err(damaged("it has no header"));
        };
        if header.version > VERSION {
            return Err(too_new());
        }
        let subnet = header.address_pool.unwrap_or_default();
        let pool = format!("{}/{}", std::net::Ipv4Addr::from(subnet.address), subnet.prefix_length);
        let settings = check_settings(header.settings.unwrap_or_default()).map_err(damaged)?;
        Ok(Self { pool: Pool::parse(&pool).map_err(damaged)?, settings, parts, key })
    }

    /// Fills a new swarm of one paused node, and then lets that node take VMs.
    pub async fn restore(mut self, member: &Member) -> Result<()> {
        let (cluster, lease) = (&member.cluster, member.images.store.lease());
        let filling = lease.clone();
        let old_key = self.key.take();
        let mut records = blocking(move || self.unpack(&filling)).await?;
        for record in &mut records {
            if let Some(Kind::Secret(secret)) = &mut record.kind {
                *secret = match old_key.as_ref().filter(|_| !secret.sealed.is_empty()) {
                    Some(key) => member.worker.secrets.seal(secret.clone(), &key.open(secret)?)?,
                    None => Secret { sealed: Default::default(), ..secret.clone() },
                };
            }
        }
        let mut records = records.into_iter().peekable();
        while records.peek().is_some() {
            let mut bytes = 0;
            let batch = std::iter::from_fn(|| {
                records
                    .next_if(|_| bytes < BATCH_BYTES)
                    .inspect(|record| bytes += record.encoded_len())
            });
            let records = batch.collect();
            cluster.propose(Command::RestoreRecords(RestoreRecords { records })).await?;
        }
        let activate = UpdateNode {
            node_id: cluster.node_id,
            availability: Some(Availability::Active.into()),
            max_labels: MAX_LABELS,
            ..UpdateNode::default()
        };
        cluster.propose(Command::UpdateNode(activate)).await.map(drop)
    }

    /// Stores the blobs, and returns the records.
    fn unpack(mut self, lease: &Lease) -> Result<Vec<Record>> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while let Some(part) = self.parts.next()? {
            match part {
                Part::Record(record) if record.version > FORMAT_VERSION => return Err(too_new()),
                Part::Record(record) => {
                    bytes += record.encoded_len() + size_of::<Record>();
                    if bytes > MAX_RECORD_BYTES {
                        return Err(Error::invalid(
                            "the backup's records are over the limit of 1 GiB",
                        ));
                    }
                    records.push(record);
                }
                Part::Blob(record) => {
                    let (blob, mut writer) =
                        (blob(Some(&record)).map_err(damaged)?, lease.writer()?);
                    while writer.size() < blob.size {
                        let Some(Part::Data(data)) = self.parts.next()? else {
                            return Err(damaged(format!("{} is cut short", blob.digest)));
                        };
                        writer.write_all(&data)?;
                    }
                    writer.commit(Some(&blob.digest)).context("cannot restore an image")?;
                }
                _ => return Err(damaged("its parts are out of order")),
            }
        }
        for record in &records {
            if let Some(Kind::Image(image)) = &record.kind
                && !blobs(image)?.iter().all(|blob| lease.add(&blob.digest))
            {
                return Err(damaged("an image lacks some of its data"));
            }
        }
        Ok(records)
    }
}

fn too_new() -> Error {
    Error::conflict("the backup is from a newer release; upgrade this node")
}
