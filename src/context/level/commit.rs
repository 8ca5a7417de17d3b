//! Ending a transaction's branches: in one phase if at most one wrote, and otherwise in two.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use crate::manager::Writes;
use crate::pool::{AnyCheckout, commit_one, fail, roll_back};
use crate::rules::codes::Meaning;
use crate::{Error, ErrorKind, coordinator};

/// A commit that is under way when the transaction's time runs out gets as long as a clean-up would.
pub(super) fn time_limit(held: &dyn AnyCheckout, deadline: Option<Instant>) -> Duration {
    let settings = held.settings();
    let left = deadline
        .map(|end| end.saturating_duration_since(Instant::now()).saturating_add(settings.cleanup_timeout));
    left.map_or(settings.commit_timeout, |left| left.min(settings.commit_timeout))
}

pub(in crate::context) async fn commit(
    branches: &[Arc<dyn AnyCheckout>],
    deadline: Option<Instant>,
) -> Result<(), Error> {
    match branches {
        [] => Ok(()),
        [only] => coordinator::commit_alone(only, time_limit(&**only, deadline)).await,
        [first, ..] => Box::pin(commit_several(branches, time_limit(&**first, deadline))).await,
    }
}

async fn commit_several(branches: &[Arc<dyn AnyCheckout>], limit: Duration) -> Result<(), Error> {
    let answers = join_all(branches.iter().map(|held| held.clone().writes(limit))).await;
    let (mut writers, mut readers) = (Vec::new(), Vec::new());
    for (held, answer) in branches.iter().cloned().zip(answers) {
        match answer {
            Ok(Writes::None) => readers.push(held),
            Ok(Writes::Some) => writers.push(held),
            Ok(Writes::Unpreparable) => writers.insert(0, held),
            Err(cause) => return Err(fail(branches, cause).await),
        }
    }
    if writers.is_empty() {
        writers.push(readers.remove(0));
    }
    let result = match &writers[..] {
        [only] => coordinator::commit_alone(only, limit).await,
        _ => coordinator::commit(&writers, limit).await,
    };
    // The read-only branches commit last: one may have queued a notification, which must not arrive before the writes
    // are visible.
    if result.is_err() {
        return roll_back(&readers).await.and(result);
    }
    let results = join_all(readers.iter().map(|held| commit_one(held, limit))).await;
    for (held, error) in readers.iter().zip(results).filter_map(|(held, result)| Some((held, result.err()?)))
    {
        // If a branch only read, a cancel or a lost connection loses nothing. But if the resource refuses the commit,
        // the branch had work after all, which its earlier answer did not show.
        let is_refused =
            error.kind() == ErrorKind::RolledBack || Meaning::of(&error) == Some(Meaning::Unlisted);
        if is_refused && !held.is_lost() && Meaning::of(&error) != Some(Meaning::Interrupted) {
            let what = "the transaction committed on its other connections, but one that had reported no writes \
                refused to commit";
            return Err(error.causing(ErrorKind::InDoubt, what));
        }
        tracing::warn!(error = %error.redacted(), "a branch that wrote nothing failed after its transaction committed");
    }
    Ok(())
}
