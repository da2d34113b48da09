//! Images, kernels and uploaded files.

use std::ops::ControlFlow;

use ignite_proto::api::image_service_client::ImageServiceClient;

use super::prelude::*;
use crate::operation::Operation;

calls! { ImageServiceClient:
    /// Adds the images of a Docker or OCI archive, compressed or not.
    upload Write load_images(LoadImagesRequest) -> LoadImagesResponse;
    /// Stores the files of a plain tar, whose id can then be given as [`Upload::id`].
    upload Write upload_files(UploadFilesRequest) -> UploadFilesResponse;
    /// Gives one tar that is both a Docker and an OCI archive.
    download Read save_images(SaveImagesRequest) -> Bytes;
    /// Lists images.
    list images list_images(ListImagesRequest) -> ImageInfo;
    /// Describes an image.
    unary Read get_image(GetImageRequest) -> ImageInfo;
    /// Gives the steps that made an image, newest first.
    unary Read get_image_history(GetImageRequest) -> ImageHistory;
    /// With no signature it gives the payload to sign, and with one it stores that.
    unary Write sign_image(SignImageRequest) -> SignImageResponse;
    /// Gives an image another name.
    unary Write tag_image(TagImageRequest) -> TagImageResponse;
    /// Removes a tag, and the image with its last tag.
    unary Write delete_image(DeleteImageRequest) -> DeleteImageResponse;
    /// Removes the images that have no tag and that nothing uses.
    unary Write prune_images(PruneImagesRequest) -> PruneImagesResponse;
}

impl Client {
    /// Fetches an image from a registry into the swarm.
    pub async fn pull_image(
        &self,
        request: impl IntoRequest<PullImageRequest>,
    ) -> Result<Operation<PullProgress, PullResult>> {
        let request = request.into_request();
        let answer = self.call(Effect::Write, &request, send!(ImageServiceClient, pull_image));
        let unfinished = "the daemon did not say how the pull ended";
        Ok(Operation::new(Streaming::of(answer.await?), sort, unfinished))
    }

    /// Uploads an image, and its signatures, to the registry that its name gives.
    pub async fn push_image(
        &self,
        request: impl IntoRequest<PushImageRequest>,
    ) -> Result<Operation<PullProgress, PullResult>> {
        let request = request.into_request();
        let answer = self.call(Effect::Write, &request, send!(ImageServiceClient, push_image));
        let unfinished = "the daemon did not say how the push ended";
        Ok(Operation::new(Streaming::of(answer.await?), sort, unfinished))
    }

    /// Stores an ELF kernel, whose id can then be given as [`VmSpec::kernel`].
    pub async fn upload_kernel(
        &self,
        source: impl AsyncRead + Send + 'static,
    ) -> Result<UploadKernelResponse> {
        let fill = |chunk: &mut Chunk, data| chunk.data = data;
        self.upload(Chunk::default(), source, fill, send!(ImageServiceClient, upload_kernel)).await
    }
}

fn sort(event: PullImageEvent) -> Option<ControlFlow<PullResult, PullProgress>> {
    Some(match event.event? {
        pull_image_event::Event::Progress(progress) => ControlFlow::Continue(progress),
        pull_image_event::Event::Done(result) => ControlFlow::Break(result),
    })
}
