//! Settling a commit that has no known result.
//!
//! A transaction writes a *receipt*, a row that exists exactly if it has committed. After a commit in doubt, the same key
//! is inserted over another connection as a *fence*. Either the receipt is there, or the fence is, and a commit that
//! arrives later fails on it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::id::{CommitId, new_receipt};
use super::member::Purpose;
use super::{Enrolled, Roster, STEP_LIMIT};
use crate::manager::sql_log::{Receipt, ReceiptState};
use crate::manager::{Decision, Outcome};
use crate::pool::{AnyCheckout, after_commit, commit_one, destroyed_by};
use crate::rules::receipts::{Remedy, remedy, settled};
use crate::runtime::{backoff, within};
use crate::{Error, ErrorKind};

/// How many receipts are deleted by one statement.
const BATCH: usize = 1000;
/// The most keys that may wait to be deleted. Any further receipts are left to expire.
const MOST_SPENT: usize = 100 * BATCH;
/// How long a session that has written its receipt may take to commit, before it is terminated.
const WRITERS_GRACE: Duration = Duration::from_secs(1);

fn settler_of(held: &Arc<dyn AnyCheckout>) -> Option<Arc<Roster>> {
    held.coordinator()?.downcast::<Roster>().ok().filter(|roster| roster.settles)
}

/// Whether the commits of this connection's pool are settled.
pub(crate) fn settles(held: &Arc<dyn AnyCheckout>) -> bool {
    settler_of(held).is_some()
}

/// Commits the one branch whose commit decides the transaction. If `settle_commits` is on, a commit in doubt is
/// settled.
pub(crate) async fn commit_alone(held: &Arc<dyn AnyCheckout>, limit: Duration) -> Result<(), Error> {
    match settler_of(held) {
        None => commit_one(held, limit).await,
        Some(roster) => {
            let commit = |enrolled: &Enrolled, receipt| enrolled.member.commit((held, limit), receipt);
            Box::pin(roster.commit_settled(held, commit)).await
        }
    }
}

/// Like `commit_alone`, where the closure `commit` ends the transaction in place of the manager. The closure is given
/// the receipt, if one is needed.
#[cfg(feature = "adapter")]
pub(crate) async fn commit_by<M: crate::Manager, F: Future<Output = Result<(), Error>>>(
    checkout: Arc<crate::pool::Checkout<M>>,
    commit: impl FnOnce(Option<Arc<Receipt>>) -> F,
) -> Result<(), Error> {
    let held: Arc<dyn AnyCheckout> = checkout.clone();
    let step = async |receipt| {
        crate::rules::outcome::reported(
            checkout.step("the commit", held.settings().commit_timeout, || commit(receipt)).await,
        )
    };
    match settler_of(&held) {
        None => step(None).await,
        Some(roster) => Box::pin(roster.commit_settled(&held, |_, receipt| step(Some(receipt)))).await,
    }
}

impl Roster {
    async fn commit_settled<F: Future<Output = Result<(), Error>>>(
        &self,
        held: &Arc<dyn AnyCheckout>,
        commit: impl FnOnce(&Enrolled, Arc<Receipt>) -> F,
    ) -> Result<(), Error> {
        let is_other_user = |enrolled: &&Enrolled| enrolled.member.credentials() != held.credentials();
        let of_pool = self.members.iter().filter(|enrolled| enrolled.member.owns(held));
        let enrolled =
            of_pool.min_by_key(is_other_user).expect("a pool knows only a coordinator that has it");
        let receipt = Arc::new(Receipt {
            coordinator: self.name.clone(),
            transaction: new_receipt(),
            home: enrolled.participant.home.clone(),
            is_other_user: is_other_user(&enrolled),
            state: Default::default(),
        });
        let _keeps_the_pool_from_closing = enrolled.member.settling().read().await;
        let result = commit(enrolled, receipt.clone()).await;
        let has_escaped = result.is_err() && held.has_escaped_work();
        match after_commit(held, result).await {
            Err(doubt) if doubt.kind() == ErrorKind::InDoubt => {
                let outcome = match remedy(&receipt, &doubt, has_escaped) {
                    Remedy::None => return Err(doubt),
                    Remedy::ReportRollback => Outcome::Rollback,
                    Remedy::Ask => self.settle(enrolled, &receipt.transaction, &doubt).await?,
                    Remedy::AskAboutReads => {
                        self.settle_reads(enrolled, &receipt.transaction, &doubt).await?
                    }
                };
                tracing::info!(?outcome, error = %doubt.redacted(), "a commit in doubt has been settled");
                settled(&doubt, outcome)?;
            }
            result if receipt.state() != ReceiptState::Sent => return result,
            result => result?,
        }
        let mut spent = enrolled.spent.lock();
        if spent.len() < MOST_SPENT {
            spent.push(receipt.transaction.clone());
        }
        if spent.len() % BATCH == 0 {
            self.batch_is_full.notify_one();
        }
        Ok(())
    }

    /// Settles a commit in doubt. If the database gives no answer, the error has the commit's id.
    async fn settle(&self, enrolled: &Enrolled, transaction: &str, doubt: &Error) -> Result<Outcome, Error> {
        enrolled.ask(Decision { coordinator: &self.name, transaction, home: "" }).await.map_err(|failure| {
            let id =
                CommitId { coordinator: &self.name, participant: &enrolled.address, transaction }.to_string();
            let what =
                format!("commit {id} could not be settled ({failure}); ask `Coordinator::outcome_of` later");
            doubt.causing(ErrorKind::InDoubt, what).about_commit(&id)
        })
    }

    /// Settles a transaction whose SQL has only read. The error has no id, as there is no receipt to look up later.
    async fn settle_reads(
        &self,
        enrolled: &Enrolled,
        transaction: &str,
        doubt: &Error,
    ) -> Result<Outcome, Error> {
        let ask = async {
            let outcome = enrolled.ask(Decision { coordinator: &self.name, transaction, home: "" }).await?;
            if outcome == Outcome::Rollback {
                let held = enrolled.member.connect(Purpose::Settling).await?;
                enrolled
                    .member
                    .check_reads_are_plain((&held, enrolled.member.settings().cleanup_timeout))
                    .await?;
            }
            Ok::<_, Error>(outcome)
        };
        let unsettled =
            |why| doubt.causing(ErrorKind::InDoubt, format!("the commit could not be settled ({why})"));
        ask.await.map_err(unsettled)
    }

    pub(super) async fn outcome_of(&self, text: &str) -> Result<Outcome, Error> {
        let Some(id) = CommitId::parse(text.trim()) else {
            return Err(Error::misuse(format!(
                "{text:?} is not the id of a commit, as `Error::commit_id` gives it"
            )));
        };
        let has_it =
            |enrolled: &&Enrolled| enrolled.address == id.participant && enrolled.member.can_settle();
        let Some(enrolled) = self.members.iter().find(has_it).filter(|_| id.coordinator == &*self.name)
        else {
            return Err(Error::misuse(format!(
                "the commit was made by the coordinator {:?} on {:?}, and this is {:?} with {:?}",
                id.coordinator,
                id.participant,
                self.name,
                Vec::from_iter(self.members.iter().map(|enrolled| &enrolled.address))
            )));
        };
        let answer = enrolled
            .ask(Decision { coordinator: id.coordinator, transaction: id.transaction, home: "" })
            .await;
        answer.map_err(|error| match error.kind() {
            ErrorKind::Misuse => error,
            _ => error
                .causing(ErrorKind::InDoubt, format_args!("commit {id} is still in doubt"))
                .about_commit(&id.to_string()),
        })
    }
}

impl Enrolled {
    /// Asks until there is an answer, or `commit_timeout` has passed.
    async fn ask(&self, key: Decision<'_>) -> Result<Outcome, Error> {
        let (limit, start) = (self.member.settings().commit_timeout, Instant::now());
        let mut why_not = Error::plain(ErrorKind::Timeout, "it has not answered");
        let keep_asking = async {
            let mut failures = 0;
            loop {
                match self.ask_once(key, start).await {
                    Ok(Some(outcome)) => return Ok(outcome),
                    Ok(None) => why_not = Error::plain(ErrorKind::Timeout, "another session holds its lock"),
                    Err(error) if matches!(error.kind(), ErrorKind::Closed | ErrorKind::Misuse) => {
                        return Err(error);
                    }
                    Err(error) => why_not = error,
                }
                failures += 1;
                tokio::time::sleep(backoff(Duration::from_millis(5), Duration::from_millis(250), failures))
                    .await;
            }
        };
        within(limit, keep_asking).await.unwrap_or_else(|| {
            Err(why_not.causing(
                why_not.kind(),
                format_args!("no answer from {:?} within commit_timeout, {limit:?}", self.name),
            ))
        })
    }

    async fn ask_once(&self, key: Decision<'_>, start: Instant) -> Result<Option<Outcome>, Error> {
        // An attempt on an unresponsive connection must leave time to try another.
        let settings = self.member.settings();
        let limit = settings.cleanup_timeout.min(settings.commit_timeout / 3);
        let held = self.member.connect(Purpose::Settling).await?;
        let ask = async {
            self.check(&held, limit, false).await?;
            self.member.settle((&held, limit), key, start.elapsed() >= WRITERS_GRACE.min(limit)).await
        };
        // The host name may resolve to another server by the next connection, as after a failover.
        ask.await.inspect_err(|error| held.revoke(destroyed_by(error)))
    }

    /// Deletes the receipts that are no longer needed. Those that it fails to delete are tried again next time.
    pub(super) async fn delete_spent(
        &self,
        coordinator: &str,
        held: &Arc<dyn AnyCheckout>,
    ) -> Result<(), Error> {
        let mut keys = std::mem::take(&mut *self.spent.lock());
        while !keys.is_empty() {
            let rest = keys.len().saturating_sub(BATCH);
            if let Err(error) = self.member.forget((held, STEP_LIMIT), coordinator, &keys[rest..]).await {
                let mut spent = self.spent.lock();
                spent.append(&mut keys);
                spent.truncate(MOST_SPENT);
                return Err(error);
            }
            keys.truncate(rest);
        }
        Ok(())
    }
}

/// Deletes receipts whenever a batch is full. A pass of recovery deletes the rest. It ends with the coordinator.
pub(super) async fn keep_deleting(roster: Weak<Roster>, batch_is_full: Arc<Notify>) {
    loop {
        batch_is_full.notified().await;
        let Some(roster) = roster.upgrade() else { return };
        for enrolled in roster.members.iter().filter(|enrolled| enrolled.spent.lock().len() >= BATCH) {
            let delete = async {
                let held = enrolled.member.connect(Purpose::Recovery).await?;
                enrolled.delete_spent(&roster.name, &held).await
            };
            if let Err(error) = delete.await {
                tracing::warn!(participant = enrolled.name, %error, "receipts could not be deleted");
            }
        }
    }
}
