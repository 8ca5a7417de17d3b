//! The commit of a transaction with several writers.
//!
//! 1. The decider writes the decision, uncommitted. While it lives, its lock tells recovery to wait.
//! 2. The other writers are prepared.
//! 3. The decider commits. This is the one moment at which the outcome is decided.
//! 4. The others are committed. Recovery finishes any that fail here.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::id::{BranchId, new_transaction};
use super::{Enrolled, Roster, commit_alone};
use crate::Error;
use crate::manager::{Condition, Decision};
use crate::pool::{AnyCheckout, fail};
use crate::rules::outcome::{self, Ending, Evidence, failure};

/// Commits `writers` as one. The first is the decider, unless another's database cannot prepare at all.
pub(crate) async fn commit(writers: &[Arc<dyn AnyCheckout>], limit: Duration) -> Result<(), Error> {
    let roster = writers.iter().find_map(|held| held.coordinator()?.downcast::<Roster>().ok());
    let Some(roster) = roster else { return Err(fail(writers, no_coordinator(writers.len())).await) };
    match roster.line_up(writers) {
        Ok((writers, members)) => roster.commit(&writers, &members, limit).await,
        Err(error) => Err(fail(writers, error).await),
    }
}

fn no_coordinator(writers: usize) -> Error {
    Error::misuse(format!(
        "the transaction wrote on {writers} connections, which takes a two-phase commit; give all their pools \
         to one `Coordinator` and keep it alive, or write through one shareable connection"
    ))
}

/// The writers, with the decider first, and the participant of each.
type LineUp<'a> = (Vec<Arc<dyn AnyCheckout>>, Vec<&'a Enrolled>);

impl Roster {
    fn line_up(&self, writers: &[Arc<dyn AnyCheckout>]) -> Result<LineUp<'_>, Error> {
        let pair = |held: &Arc<dyn AnyCheckout>| Ok((held.clone(), self.member_for(held, writers.len())?));
        let mut pairs = writers.iter().map(pair).collect::<Result<Vec<_>, Error>>()?;
        pairs.sort_by_key(|(_, enrolled)| enrolled.participant.can_prepare);
        match &pairs[..] {
            [(_, first), (_, second), ..] if !second.participant.can_prepare => Err(Error::misuse(format!(
                "the transaction wrote on {:?} and on {:?}, and neither can be prepared; a two-phase commit can have \
                 only one writer on MySQL or SQLite",
                first.name, second.name
            ))),
            _ => Ok(pairs.into_iter().unzip()),
        }
    }

    /// The participant through which recovery could finish a branch that `held` prepared.
    fn member_for(&self, held: &Arc<dyn AnyCheckout>, writers: usize) -> Result<&Enrolled, Error> {
        let of_pool = || self.members.iter().filter(|enrolled| enrolled.member.owns(held));
        let same_user = of_pool().find(|enrolled| enrolled.member.credentials() == held.credentials());
        let able = same_user.or_else(|| of_pool().find(|enrolled| enrolled.participant.finishes_any));
        able.ok_or_else(|| match of_pool().next() {
            None => no_coordinator(writers),
            Some(enrolled) => Error::misuse(format!(
                "a branch on {:?} logged in as {}, whose prepared work recovery could not finish; give the \
                 `Coordinator` the pool's view with those credentials too",
                enrolled.name,
                held.credentials().as_ref().map_or("the pool's own user", |credentials| credentials.user()),
            )),
        })
    }

    async fn commit(
        &self,
        writers: &[Arc<dyn AnyCheckout>],
        members: &[&Enrolled],
        limit: Duration,
    ) -> Result<(), Error> {
        let transaction = new_transaction();
        let (decider, others) = (members[0], &members[1..]);
        let decision =
            Decision { coordinator: &self.name, transaction: &transaction, home: &decider.participant.home };
        let participants: Vec<_> = others.iter().map(|enrolled| enrolled.address.clone()).collect();
        if let Err(error) = decider.member.record((&writers[0], limit), decision, &participants).await {
            return Err(fail(writers, error).await);
        }

        let id = |branch| BranchId {
            coordinator: &self.name,
            decider: &decider.address,
            transaction: &transaction,
            branch,
        };
        let branches: Vec<_> =
            (1..writers.len()).map(|n| (&members[n].member, &writers[n], id(n).to_string())).collect();
        let votes =
            join_all(branches.iter().map(|(member, held, id)| member.prepare((held, limit), id))).await;
        let result = match votes.into_iter().find_map(Result::err) {
            None => commit_alone(&writers[0], limit).await,
            Some(error) => {
                let open: Vec<_> = writers
                    .iter()
                    .filter(|held| held.condition() == Condition::InTransaction)
                    .cloned()
                    .collect();
                Err(fail(&open, failure(Ending::Transaction, Evidence::Vetoed(error))).await)
            }
        };
        let Some(outcome) = outcome::decision(&result) else {
            self.waker.notify_one();
            return result;
        };

        // Each branch is finished on the connection that prepared it, which needs no further slot and has the right
        // role.
        let finished =
            join_all(branches.iter().map(|(member, held, id)| member.finish((held, limit), id, outcome)))
                .await;
        for (error, (_, _, id)) in
            finished.iter().zip(&branches).filter_map(|(r, b)| Some((r.as_ref().err()?, b)))
        {
            tracing::warn!(branch = id, ?outcome, %error, "recovery will finish this branch");
            self.waker.notify_one();
        }
        result
    }
}
