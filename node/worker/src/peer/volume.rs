//! Takes requests about this node's volumes to [`Task`]s, which finish even if their caller goes.

use futures_util::{StreamExt, stream};
use ignite_node_common::error::{Error, Result, to_the_end};
use ignite_node_common::transfer::Upload;
use ignite_proto::peer::{ImportVolumePart, VolumeRequest};
use tonic::{Status, Streaming};

use super::PeerApi;
use crate::volume::Task;

impl PeerApi {
    /// Its future owns all that it needs.
    pub(super) fn with_volume<W, F>(
        &self,
        request: VolumeRequest,
        work: W,
    ) -> impl Future<Output = Result<()>> + Send + use<W, F>
    where
        W: FnOnce(Task) -> F + Send + 'static,
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let (builder, directory, files) =
            (self.builder.clone(), self.directory.clone(), self.files.clone());
        to_the_end(async move { work(Task::new(builder, directory, files, &request).await?).await })
    }

    pub(super) async fn import(&self, mut parts: Streaming<ImportVolumePart>) -> Result<()> {
        let first = parts.message().await?.unwrap_or_default();
        let volume = first.volume.ok_or_else(|| Error::invalid("no volume is named"))?;
        let rest = stream::try_unfold(parts, |mut parts| async {
            let part =
                parts.message().await?.ok_or_else(|| Status::aborted("its client has gone"))?;
            Ok((!part.is_last).then_some((part.data, parts)))
        });
        let upload = Upload::new(first.data, Box::pin(rest.fuse()));
        self.with_volume(volume, |task| task.import(upload)).await
    }
}
