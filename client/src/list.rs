//! Lists, which may come in pages.

use futures_util::future::BoxFuture;
use futures_util::stream::{self, TryStreamExt};

use crate::error::Result;
use crate::streaming::Streaming;

/// A list that has not been fetched yet. Await it for all its items, or take it [page by
/// page](Self::pages).
///
/// With a `page_size` of 0, the default, it comes as one page, and is of one moment. With several
/// pages, an item that is there throughout is given exactly once.
#[derive(Debug)]
#[must_use = "nothing is fetched until it is awaited"]
pub struct List<T>(Streaming<Vec<T>>);

impl<T: Send + 'static> List<T> {
    /// Fetches each page only when it is asked for.
    pub fn pages(self) -> Streaming<Vec<T>> {
        self.0
    }

    /// `fetch` turns a token into its page and the next token, which is empty after the last.
    pub(crate) fn new<F>(first: String, fetch: impl Fn(String) -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<(Vec<T>, String)>> + Send + 'static,
    {
        Self(Streaming::new(stream::try_unfold(Some(first), move |token| {
            let page = token.map(&fetch);
            async move {
                let Some(page) = page else { return Ok(None) };
                let (items, next) = page.await?;
                Ok(Some((items, Some(next).filter(|token| !token.is_empty()))))
            }
        })))
    }
}

impl<T: Send + 'static> IntoFuture for List<T> {
    type Output = Result<Vec<T>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.0.try_concat())
    }
}
