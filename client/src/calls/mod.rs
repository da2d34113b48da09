//! The calls of `ignite.v1`, as methods of [`Client`](crate::Client).
//!
//! Most are one line of a [`calls!`] table, which begins with the method's shape:
//!
//! | shape | takes | gives |
//! |---|---|---|
//! | `unary` | a request | its answer |
//! | `stream` | a request | a `Streaming` of answers |
//! | `download` | a request | a `Streaming` of bytes |
//! | `list`, then the answer's field of items | a request | a `List` |
//! | `upload` | the first request, and a reader | the answer |
//!
//! `Read` marks a call that is safe to send again, and `Write` any other.

/// A list may come as one message, and a swarm may have a great many VMs.
const MAX_MESSAGE_BYTES: usize = 512 << 20;

/// The function that sends a request through a generated client.
macro_rules! send {
    ($service:ident, $name:ident) => {
        |channel, request| async move {
            let service = $service::new(channel);
            service.max_decoding_message_size($crate::calls::MAX_MESSAGE_BYTES).$name(request).await
        }
    };
}

macro_rules! calls {
    ($service:ident: $(
        $(#[$doc:meta])* $shape:ident $how:ident $name:ident($request:ty) -> $answer:ty;
    )*) => {
        impl $crate::client::Client {
            $(calls!(@$shape $how $(#[$doc])* $service $name($request) -> $answer);)*
        }
    };
    (@unary $effect:ident $(#[$doc:meta])* $service:ident $name:ident($request:ty) -> $answer:ty) => {
        $(#[$doc])*
        pub async fn $name(&self, request: impl IntoRequest<$request>) -> Result<$answer> {
            let request = request.into_request();
            Ok(self.call(Effect::$effect, &request, send!($service, $name)).await?.0.into_inner())
        }
    };
    (@stream $effect:ident $(#[$doc:meta])* $service:ident $name:ident($request:ty) -> $answer:ty) => {
        $(#[$doc])*
        pub async fn $name(&self, request: impl IntoRequest<$request>) -> Result<Streaming<$answer>> {
            let request = request.into_request();
            self.call(Effect::$effect, &request, send!($service, $name)).await.map(Streaming::of)
        }
    };
    (@download $effect:ident $(#[$doc:meta])* $service:ident $name:ident($request:ty) -> $answer:ty) => {
        $(#[$doc])*
        pub async fn $name(&self, request: impl IntoRequest<$request>) -> Result<Streaming<$answer>> {
            let request = request.into_request();
            let answer = self.call(Effect::$effect, &request, send!($service, $name)).await?;
            Ok(Streaming::new(Streaming::of(answer).map_ok(|chunk| chunk.data)))
        }
    };
    (@list $items:ident $(#[$doc:meta])* $service:ident $name:ident($request:ty) -> $answer:ty) => {
        $(#[$doc])*
        pub fn $name(&self, request: $request) -> List<$answer> {
            let client = self.clone();
            List::new(request.page_token.clone(), move |token| {
                let (client, mut request) = (client.clone(), request.clone());
                request.page_token = token;
                async move {
                    let answer = client.call(Effect::Read, &request, send!($service, $name)).await?;
                    let page = answer.0.into_inner();
                    Ok((page.$items, page.next_page_token))
                }
            })
        }
    };
    (@upload Write $(#[$doc:meta])* $service:ident $name:ident($request:ty) -> $answer:ty) => {
        $(#[$doc])*
        ///
        /// The request's `data` is ignored. If `source` fails, the call is cancelled.
        pub async fn $name(
            &self,
            request: $request,
            source: impl AsyncRead + Send + 'static,
        ) -> Result<$answer> {
            self.check_revision(&request).await?;
            let fill = |message: &mut $request, data| message.data = data;
            self.upload(request, source, fill, send!($service, $name)).await
        }
    };
}

mod builds;
mod images;
mod resources;
mod services;
mod swarm;
mod vms;

/// What the tables expand to.
mod prelude {
    pub use bytes::Bytes;
    pub use futures_util::TryStreamExt;
    pub use ignite_proto::api::*;
    pub use tokio::io::AsyncRead;

    pub use crate::client::Client;
    pub(crate) use crate::client::Effect;
    pub use crate::error::Result;
    pub use crate::list::List;
    pub use crate::request::IntoRequest;
    pub use crate::streaming::Streaming;
}
