//! Chains two futures with little stack.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

/// Runs `first`, and then the future that `next` makes of its output.
///
/// Contexts nest, and every poll of the innermost body passes through the futures of all the contexts around it. In a debug
/// build, the stack frame of an async block has room for each value that the block ever makes, at whatever await it stands.
/// Here only the stage that is running takes stack.
///
/// `first` is dropped before `next` is called, and before `next` is dropped.
pub(crate) fn then<A, N, B>(first: A, next: N) -> impl Future<Output = B::Output>
where
    A: Future,
    N: FnOnce(A::Output) -> B,
    B: Future,
{
    Then::First { future: first, next: Some(next) }
}

pin_project_lite::pin_project! {
    #[project = ThenProjection]
    enum Then<A, N, B> {
        First { #[pin] future: A, next: Option<N> },
        Between,
        Second { #[pin] future: B },
    }
}

impl<A: Future, N: FnOnce(A::Output) -> B, B> Then<A, N, B> {
    /// This is separate from `poll`, so that its copies of the second future are off the stack while either stage runs.
    fn advance(mut self: Pin<&mut Self>, output: A::Output) {
        let ThenProjection::First { next, .. } = self.as_mut().project() else { return };
        let next = next.take().expect("the first stage ends once");
        self.set(Self::Between);
        self.set(Self::Second { future: next(output) });
    }
}

impl<A: Future, N: FnOnce(A::Output) -> B, B: Future> Future for Then<A, N, B> {
    type Output = B::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<B::Output> {
        if let ThenProjection::First { future, .. } = self.as_mut().project() {
            let output = ready!(future.poll(cx));
            self.as_mut().advance(output);
        }
        match self.project() {
            ThenProjection::Second { future } => future.poll(cx),
            _ => panic!("polled after a panic"),
        }
    }
}
