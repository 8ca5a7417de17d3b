//! Commits or rolls back branches one by one, for both a context and the coordinator.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::any_checkout::AnyCheckout;
use crate::manager::{Condition, Writes};
use crate::rules::unfinished::never_committed;
use crate::{Error, ErrorKind};

/// Rolls back. It fails only if some of the work may have committed outside the transaction.
pub(crate) async fn roll_back(branches: &[Arc<dyn AnyCheckout>]) -> Result<(), Error> {
    let results = join_all(branches.iter().map(|held| held.clone().rollback())).await;
    results
        .into_iter()
        .filter_map(Result::err)
        .find(|error| error.kind() == ErrorKind::InDoubt)
        .map_or(Ok(()), Err)
}

/// Rolls back local transactions that nobody has ended. It fails if any of them may have written.
pub(crate) async fn roll_back_unfinished(open: &[Arc<dyn AnyCheckout>]) -> Result<(), Error> {
    let answers =
        join_all(open.iter().map(|held| held.clone().writes(held.settings().cleanup_timeout))).await;
    roll_back(open).await?;
    let writer = open.iter().zip(answers).find(|(_, answer)| !matches!(answer, Ok(Writes::None)));
    writer.map_or(Ok(()), |(held, _)| Err(never_committed(held.begun_at())))
}

/// Rolls back because of `cause`, and returns the transaction's result.
pub(crate) async fn fail(branches: &[Arc<dyn AnyCheckout>], cause: Error) -> Error {
    roll_back(branches).await.err().unwrap_or_else(|| cause.rolled_back())
}

/// Commits one branch, and leaves no transaction open on it whatever happens.
pub(crate) async fn commit_one(held: &Arc<dyn AnyCheckout>, limit: Duration) -> Result<(), Error> {
    after_commit(held, held.clone().commit(limit).await).await
}

/// Rolls back a branch whose commit has had this result, if that has left a transaction open.
pub(crate) async fn after_commit(
    held: &Arc<dyn AnyCheckout>,
    result: Result<(), Error>,
) -> Result<(), Error> {
    if result.is_err() && held.condition() == Condition::InTransaction {
        roll_back(std::slice::from_ref(held)).await?;
    }
    result
}
