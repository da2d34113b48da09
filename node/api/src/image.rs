//! `ImageService`.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use ignite_dockerfile::Config;
use ignite_image::{Digest, Progress, Reference};
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::stream::{Answers, Sink, answers};
use ignite_node_common::transfer::{Upload, download};
use ignite_node_storage::images::{find, from_record, to_record, trust};
use ignite_proto::api::image_service_server::ImageService;
use ignite_proto::api::{
    Chunk, DeleteImageRequest, DeleteImageResponse, GetImageRequest, ImageHistory, ImageInfo,
    ListImagesRequest, ListImagesResponse, LoadImagesRequest, LoadImagesResponse,
    PruneImagesRequest, PruneImagesResponse, PullImageEvent, PullImageRequest, PullProgress,
    PullResult, PushImageRequest, SaveImagesRequest, SignImageRequest, SignImageResponse,
    TagImageRequest, TagImageResponse, UploadFilesRequest, UploadFilesResponse,
    UploadKernelResponse, pull_image_event::Event,
};
use ignite_proto::store::{Plan, PruneImage, RemoveImage, Step, Tag, request::Command, step};
use ignite_swarm::State;
use tokio::time::timeout;
use tonic::{Request, Response, Streaming};

use crate::handler::{Api, Reply};
use crate::page::{asked, filtered_page};
use crate::pull::credentials;
use crate::{Member, upload, view};

const CONFIG_TIMEOUT: Duration = Duration::from_secs(2);

#[tonic::async_trait]
impl ImageService for Api {
    type PullImageStream = Answers<PullImageEvent>;
    type PushImageStream = Answers<PullImageEvent>;
    type SaveImagesStream = Answers<Chunk>;

    async fn pull_image(&self, request: Request<PullImageRequest>) -> Reply<Self::PullImageStream> {
        let member = self.member()?;
        Ok(answers(|sink| pull(member, request.into_inner(), sink)).into())
    }

    async fn push_image(&self, request: Request<PushImageRequest>) -> Reply<Self::PushImageStream> {
        let member = self.member()?;
        Ok(answers(|sink| push(member, request.into_inner(), sink)).into())
    }

    async fn sign_image(&self, request: Request<SignImageRequest>) -> Reply<SignImageResponse> {
        Ok(self.member()?.images.sign(request.into_inner()).await?.into())
    }

    async fn load_images(
        &self,
        request: Request<Streaming<LoadImagesRequest>>,
    ) -> Reply<LoadImagesResponse> {
        let member = self.member()?;
        let loaded = load(&member, request.into_inner()).await;
        if loaded.is_err() {
            let _ = member.images.collect().await;
        }
        Ok(LoadImagesResponse { images: loaded? }.into())
    }

    async fn save_images(
        &self,
        request: Request<SaveImagesRequest>,
    ) -> Reply<Self::SaveImagesStream> {
        let member = self.member()?;
        Ok(answers(|sink| save(member, request.into_inner().images, sink)).into())
    }

    async fn list_images(&self, request: Request<ListImagesRequest>) -> Reply<ListImagesResponse> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        let listed = state.images().filter(|image| !image.discarded);
        let (all, request) =
            (Vec::from_iter(listed.map(|it| view::image(&state, it))), request.get_ref());
        let newest_first =
            |it: &&ImageInfo| format!("{:020}{}", i64::MAX.abs_diff(it.created_at), it.id);
        let (images, next_page_token) =
            filtered_page(&all, &request.filters, asked!(request), newest_first, Clone::clone)?;
        Ok(ListImagesResponse { images, next_page_token }.into())
    }

    async fn get_image(&self, request: Request<GetImageRequest>) -> Reply<ImageInfo> {
        let member = self.member()?;
        let state = member.cluster.read_unless(request.get_ref().stale).await?;
        let image = find(&state, &request.get_ref().image)?.image;
        // What the state says is worth having even when no holder answers.
        let document = timeout(CONFIG_TIMEOUT, member.images.fetch_config(image)).await;
        let config = Config::read(&document.ok().and_then(Result::ok).unwrap_or_default());
        Ok(Response::new(ImageInfo {
            signatures: image.signatures.len() as u32,
            signed_by: trust::signers(&state, image),
            labels: config.labels,
            exposed_ports: config.ports.into_iter().collect(),
            volumes: config.volumes.into_iter().collect(),
            ..view::image(&state, image)
        }))
    }

    async fn get_image_history(&self, request: Request<GetImageRequest>) -> Reply<ImageHistory> {
        let member = self.member()?;
        let state = member.cluster.read_unless(request.get_ref().stale).await?;
        let image = find(&state, &request.get_ref().image)?.image;
        Ok(view::history(image, &member.images.fetch_config(image).await?).into())
    }

    async fn tag_image(&self, request: Request<TagImageRequest>) -> Reply<TagImageResponse> {
        let (cluster, request) = (&self.member()?.cluster, request.into_inner());
        let name = parse_tag(&request.tag)?.to_string();
        let image_id = find(&*cluster.read().await?, &request.image)?.image.id.clone();
        cluster.propose(Command::TagImage(Tag { name, image_id })).await?;
        Ok(TagImageResponse {}.into())
    }

    async fn delete_image(
        &self,
        request: Request<DeleteImageRequest>,
    ) -> Reply<DeleteImageResponse> {
        let (cluster, request) = (&self.member()?.cluster, request.into_inner());
        let before = cluster.read().await?;
        let found = find(&before, &request.image)?;
        let (id, tag) = (&found.image.id, found.tag.unwrap_or_default().to_owned());
        let remove = RemoveImage { image_id: id.clone(), tag, force: request.force };
        let after = cluster.propose(Command::RemoveImage(remove)).await?;
        let untagged = before.tags_of(id).filter(|tag| after.tags_of(id).all(|kept| kept != *tag));
        let is_gone = after.image(id).is_none_or(|image| image.discarded);
        let deleted = if is_gone { id.clone() } else { String::new() };
        Ok(DeleteImageResponse { untagged: untagged.cloned().collect(), deleted }.into())
    }

    async fn prune_images(
        &self,
        request: Request<PruneImagesRequest>,
    ) -> Reply<PruneImagesResponse> {
        let (cluster, even_if_tagged) = (&self.member()?.cluster, request.get_ref().all);
        let before = cluster.read().await?;
        let listed = || before.images().filter(|image| !image.discarded);
        let steps = listed().map(|image| {
            let prune = PruneImage { image_id: image.id.clone(), even_if_tagged };
            Step { step: Some(step::Step::PruneImage(prune)) }
        });
        let after = cluster.propose(Command::Plan(Plan { steps: steps.collect() })).await?;
        let gone = listed().filter(|image| after.image(&image.id).is_none());
        Ok(PruneImagesResponse { images: gone.map(|image| view::image(&before, image)).collect() }
            .into())
    }

    async fn upload_files(
        &self,
        request: Request<Streaming<UploadFilesRequest>>,
    ) -> Reply<UploadFilesResponse> {
        Ok(UploadFilesResponse { id: upload::files(&*self.member()?, request.into_inner()).await? }
            .into())
    }

    async fn upload_kernel(
        &self,
        request: Request<Streaming<Chunk>>,
    ) -> Reply<UploadKernelResponse> {
        Ok(UploadKernelResponse {
            id: upload::kernel(&*self.member()?, request.into_inner()).await?,
        }
        .into())
    }
}

pub fn parse_tag(text: &str) -> Result<Reference> {
    let tag: Reference = text.parse()?;
    match tag.digest() {
        Some(_) => Err(Error::invalid("a tag cannot hold a digest")),
        None => Ok(tag),
    }
}

async fn pull(
    member: Arc<Member>,
    request: PullImageRequest,
    sink: Sink<PullImageEvent>,
) -> Result<()> {
    let credentials = request.credentials.map(credentials);
    let (state, id, digest) =
        member.images.pull(&request.reference.parse()?, credentials, show(&sink)).await?;
    finish(sink, &state, &id, digest).await
}

async fn push(
    member: Arc<Member>,
    request: PushImageRequest,
    sink: Sink<PullImageEvent>,
) -> Result<()> {
    let credentials = request.credentials.clone().map(credentials);
    let (id, digest) = member.images.push(&request, credentials, show(&sink)).await?;
    finish(sink, &member.cluster.state(), &id, digest).await
}

fn show(sink: &Sink<PullImageEvent>) -> Arc<dyn Fn(Progress) + Send + Sync> {
    let sink = sink.clone();
    Arc::new(move |now: Progress| {
        let (phase, done_bytes, total_bytes) = (now.phase.to_string(), now.done, now.total);
        let event = Event::Progress(PullProgress { id: now.id, phase, done_bytes, total_bytes });
        sink.offer(PullImageEvent { event: Some(event) });
    })
}

async fn finish(sink: Sink<PullImageEvent>, state: &State, id: &str, digest: Digest) -> Result<()> {
    let image = state.image(id).map(|image| view::image(state, image));
    let done = Event::Done(PullResult { image, digest: digest.to_string() });
    sink.send(PullImageEvent { event: Some(done) }).await
}

async fn load(
    member: &Member,
    mut requests: Streaming<LoadImagesRequest>,
) -> Result<Vec<ImageInfo>> {
    let first = requests.message().await?.unwrap_or_default();
    let extra_tag =
        Some(&first.tag).filter(|tag| !tag.is_empty()).map(|tag| parse_tag(tag)).transpose()?;
    // Without a quorum, fail before the upload rather than after it.
    member.cluster.read().await?;
    let _turn = member.images.imports.acquire().await;
    let (lease, archive) =
        (member.images.store.lease(), Upload::new(first.data, requests.map_ok(|r| r.data)));
    let importing = lease.clone();
    let mut loaded = blocking(move || ignite_image::load(&importing, archive)).await?;
    match (&mut loaded[..], extra_tag) {
        (_, None) => {}
        ([only], Some(tag)) => only.tags.push(tag),
        (_, Some(_)) => return Err(Error::invalid("--tag needs an archive that holds one image")),
    }

    let images: Vec<_> = loaded.iter().map(|found| to_record(&found.image)).collect();
    let names = |found: &ignite_image::Loaded| {
        found.tags.iter().map(ignite_node_storage::images::tag_for).collect::<Vec<_>>()
    };
    let tags = loaded.iter().zip(&images).flat_map(|(found, image)| {
        names(found).into_iter().map(|name| Tag { name, image_id: image.id.clone() })
    });
    let state = member.images.publish(lease, images.clone(), tags.collect()).await?;
    let shown = loaded.iter().zip(&images).map(|(found, image)| ImageInfo {
        tags: names(found),
        ..view::image(&state, state.image(&image.id).unwrap_or(image))
    });
    Ok(shown.collect())
}

async fn save(member: Arc<Member>, names: Vec<String>, sink: Sink<Chunk>) -> Result<()> {
    if names.is_empty() {
        return Err(Error::invalid("no image was named"));
    }
    let (state, lease) = (member.cluster.read().await?, member.images.store.lease());
    let mut images: Vec<(ignite_image::Image, Vec<Reference>)> = Vec::new();
    for name in &names {
        let found = find(&state, name)?;
        member
            .images
            .fetch_whole(&lease, found.image)
            .await
            .context(format!("cannot fetch {name}"))?;
        let image = from_record(found.image)?;
        let tag = found.tag.and_then(|tag| parse_tag(tag).ok());
        match images.iter_mut().find(|(known, _)| known.id == image.id) {
            Some((_, tags)) => tags.extend(tag),
            None => images.push((image, tag.into_iter().collect())),
        }
    }
    blocking(move || -> Result<()> {
        let (_lease, mut out) = (lease, download(sink));
        ignite_image::save(&member.images.store, &images, &mut out)?;
        Ok(out.flush()?)
    })
    .await
}
