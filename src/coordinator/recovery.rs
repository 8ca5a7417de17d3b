//! Finishing the branches that a crash left prepared, and pruning the decision log.
//!
//! Any number of copies may do this at once, beside live commits: every step is a read of the
//! decider's lock or row, or an action that only one of them can carry out.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Notify;

use super::id::BranchId;
use super::member::Purpose;
use super::{Enrolled, Roster, STEP_LIMIT, Unfinished};
use crate::manager::Decision;
use crate::pool::AnyCheckout;
use crate::runtime::{backoff, within};
use crate::{Error, ErrorKind};

/// How many decisions are read, and deleted, at a time.
const BATCH: usize = 10_000;

/// A participant that has answered, with the same identity as when the coordinator started.
struct Reached<'a> {
    enrolled: &'a Enrolled,
    held: Arc<dyn AnyCheckout>,
}

/// One pass over all participants. A failure is noted, and the pass goes on without that part.
pub(super) struct RecoveryPass<'a> {
    roster: &'a Roster,
    reached: Vec<Reached<'a>>,
    pub failure: Option<Error>,
    _alone: tokio::sync::MutexGuard<'a, ()>,
}

impl<'a> RecoveryPass<'a> {
    pub async fn start(roster: &'a Roster) -> Self {
        let mut pass =
            Self { roster, reached: Vec::new(), failure: None, _alone: roster.passing.lock().await };
        let reach = |enrolled: &'a Enrolled| async move {
            let held = enrolled.member.connect(Purpose::Recovery).await?;
            enrolled.check(&held, STEP_LIMIT, roster.must_prepare).await.map(|()| Reached { enrolled, held })
        };
        for (enrolled, result) in roster.members.iter().zip(join_all(roster.members.iter().map(reach)).await)
        {
            let reached = note(&mut pass.failure, enrolled, result);
            pass.reached.extend(reached);
        }
        pass
    }

    /// Returns this coordinator's prepared branches, each with the participants that list it, and the addresses of the
    /// participants that answered.
    async fn prepared(&mut self) -> (Vec<(String, Vec<usize>)>, Vec<String>) {
        let (mut branches, mut answered) = (Vec::<(String, Vec<usize>)>::new(), Vec::new());
        for (index, Reached { enrolled, held }) in self.reached.iter().enumerate() {
            let listed = enrolled.member.prepared((held, STEP_LIMIT)).await;
            let Some(ids) = note(&mut self.failure, enrolled, listed) else { continue };
            answered.push(enrolled.address.clone());
            for id in ids {
                if let Some((_, listers)) = branches.iter_mut().find(|(known, _)| *known == id) {
                    listers.push(index);
                } else if BranchId::parse(&id).is_some_and(|id| id.coordinator == &*self.roster.name) {
                    branches.push((id, vec![index]));
                }
            }
        }
        (branches, answered)
    }

    pub async fn unfinished(&mut self) -> Vec<Unfinished> {
        let branches = self.prepared().await.0.into_iter();
        branches
            .map(|(id, listers)| Unfinished {
                id,
                participant: self.reached[listers[0]].enrolled.name.clone(),
            })
            .collect()
    }

    /// Returns how many branches it finished.
    pub async fn finish_branches(&mut self) -> usize {
        let mut finished = 0;
        for (id, listers) in self.prepared().await.0 {
            let result = self.finish(&id, &listers).await.map_err(|error| error.causing(error.kind(), &id));
            finished +=
                note(&mut self.failure, self.reached[listers[0]].enrolled, result).map_or(0, usize::from);
        }
        finished
    }

    async fn finish(&self, id: &str, listers: &[usize]) -> Result<bool, Error> {
        let Some(BranchId { coordinator, decider, transaction, .. }) = BranchId::parse(id) else {
            return Ok(false);
        };
        let Some(Reached { enrolled, held }) =
            self.reached.iter().find(|reached| reached.enrolled.address == decider)
        else {
            let message = format!("its decider {decider} is not a participant that this copy can reach");
            return Err(Error::plain(ErrorKind::InDoubt, message));
        };
        let decision = Decision { coordinator, transaction, home: "" };
        let Some(outcome) = enrolled.member.probe((held, STEP_LIMIT), decision).await? else {
            return Ok(false);
        };
        // Several participants can be users of one database, and only one of them may have the privilege to finish the
        // branch.
        let mut result = Ok(());
        for Reached { enrolled, held } in listers.iter().map(|index| &self.reached[*index]) {
            result = enrolled.member.finish((held, STEP_LIMIT), id, outcome).await;
            if result.is_ok() {
                tracing::info!(branch = id, ?outcome, "recovery finished a branch");
                break;
            }
        }
        result.map(|()| true)
    }

    /// Deletes the decisions that no branch needs. They are read before the branches are listed:
    /// a decision commits after all its branches are prepared, so one not listed then is finished.
    pub async fn prune(&mut self) {
        let name = &self.roster.name;
        let known: Vec<_> = self.reached.iter().map(|reached| reached.enrolled.address.clone()).collect();
        for index in 0..self.reached.len() {
            let (enrolled, held) = (self.reached[index].enrolled, self.reached[index].held.clone());
            loop {
                let read = enrolled.member.decisions((&held, STEP_LIMIT), name, &known, BATCH).await;
                let Some(mut done) = note(&mut self.failure, enrolled, read).filter(|read| !read.is_empty())
                else {
                    break;
                };
                let was_full = done.len() == BATCH;
                let (branches, answered) = self.prepared().await;
                if answered != known {
                    return;
                }
                let needed: HashSet<_> =
                    branches.iter().filter_map(|(id, _)| Some(BranchId::parse(id)?.transaction)).collect();
                done.retain(|transaction| !needed.contains(transaction.as_str()));
                let forgotten = enrolled.member.forget((&held, STEP_LIMIT), name, &done).await;
                if note(&mut self.failure, enrolled, forgotten).is_none() || !was_full || done.is_empty() {
                    break;
                }
            }
        }
    }

    /// Deletes the receipts that this process no longer needs, and the expired receipts of any process.
    pub async fn delete_receipts(&mut self) {
        let name = &self.roster.name;
        for Reached { enrolled, held } in &self.reached {
            let delete = async {
                enrolled.delete_spent(name, held).await?;
                let expired = enrolled.member.expired((held, STEP_LIMIT), name, BATCH).await?;
                enrolled.member.forget((held, STEP_LIMIT), name, &expired).await
            };
            if enrolled.member.can_settle() {
                note(&mut self.failure, enrolled, delete.await);
            }
        }
    }
}

fn note<T>(failure: &mut Option<Error>, enrolled: &Enrolled, result: Result<T, Error>) -> Option<T> {
    let keep_first = |error: Error| {
        failure.get_or_insert_with(|| {
            error.causing(error.kind(), format_args!("recovery on {:?}", enrolled.name))
        });
    };
    result.map_err(keep_first).ok()
}

/// Runs recovery at each interval, and sooner while a branch is known to be unfinished. It ends with the coordinator,
/// or when all its pools are closed.
pub(super) async fn keep_recovering(roster: Weak<Roster>, waker: Arc<Notify>, interval: Duration) {
    // When a failed commit asks for recovery, its decider's session may still be alive, so a few quick passes follow.
    const QUICK_PASSES: u32 = 5;
    let mut quick_passes = 0;
    loop {
        let pause = if quick_passes == 0 {
            interval
        } else {
            backoff(Duration::from_millis(100), interval, quick_passes)
        };
        let was_woken = within(pause, waker.notified()).await.is_some();
        let Some(roster) =
            roster.upgrade().filter(|roster| !roster.members.iter().all(|e| e.member.is_closed()))
        else {
            return;
        };
        let result =
            roster.recover().await.inspect_err(|error| tracing::warn!(%error, "recovery is incomplete"));
        quick_passes = match result {
            _ if was_woken => 1,
            Ok(_) if quick_passes == 0 || quick_passes >= QUICK_PASSES => 0,
            _ => quick_passes.saturating_add(1),
        };
    }
}
