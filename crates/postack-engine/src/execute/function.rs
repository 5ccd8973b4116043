//! Names for the future of an `async fn` that borrows its arguments, so that it can be required to be `Send`.

use super::HandlerError;

/// An `async fn` of a transaction `X` and an input.
pub trait Borrowing<'a, X, A: ?Sized + 'a, T>: Fn(X, &'a A) -> Self::Future {
    /// What it returns.
    type Future: Future<Output = Result<T, HandlerError>> + Send;
}

impl<'a, X, A: ?Sized + 'a, T, F, Fut> Borrowing<'a, X, A, T> for F
where
    F: Fn(X, &'a A) -> Fut,
    Fut: Future<Output = Result<T, HandlerError>> + Send,
{
    type Future = Fut;
}

/// The same, with a state before those.
pub trait BorrowingState<'a, S: 'a, X, A: 'a, T>: Fn(&'a S, X, &'a A) -> Self::Future {
    /// What it returns.
    type Future: Future<Output = Result<T, HandlerError>> + Send;
}

impl<'a, S: 'a, X, A: 'a, T, F, Fut> BorrowingState<'a, S, X, A, T> for F
where
    F: Fn(&'a S, X, &'a A) -> Fut,
    Fut: Future<Output = Result<T, HandlerError>> + Send,
{
    type Future = Fut;
}
