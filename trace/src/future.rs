//! Futures that run within a span.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::Span;

pub trait Traced: Future + Sized {
    /// Runs it within a new child of the current span.
    fn traced(self, name: &str) -> Within<Self> {
        self.within(crate::span(name))
    }

    fn within(self, span: Span) -> Within<Self> {
        Within { work: self, span }
    }
}

impl<F: Future> Traced for F {}

pin_project_lite::pin_project! {
    /// Its span is current whenever it is polled.
    pub struct Within<F> {
        #[pin]
        work: F,
        span: Span,
    }
}

impl<F: Future> Future for Within<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let _entered = this.span.enter();
        this.work.poll(cx)
    }
}
