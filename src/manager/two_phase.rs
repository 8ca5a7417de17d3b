//! What a resource must offer to commit together with others.

use std::future::Future;

use super::Manager;
use super::decision::{Decision, Outcome, Participant};
use crate::Error;

/// A resource that can prepare a transaction and keep a log of decisions.
///
/// One branch of a transaction is its decider. The decision is a record written inside that branch,
/// so it exists exactly if the branch committed.
pub trait TwoPhase: Manager {
    /// Creates the decision log if it is missing.
    fn create_log(&self, connection: &Self::Connection) -> impl Future<Output = Result<(), Error>> + Send;

    /// Identifies the store. If the store cannot take part, the error should name what is missing.
    fn participant(
        &self,
        connection: &Self::Connection,
    ) -> impl Future<Output = Result<Participant, Error>> + Send;

    /// Writes the decision inside the open transaction, with the participants that are to be prepared, and makes the
    /// coming commit durable. Once this has returned, `probe` must see the decision.
    fn record(
        &self,
        connection: &Self::Connection,
        decision: Decision<'_>,
        participants: &[String],
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Prepares the open transaction, durably, under the id `branch`. The connection is then
    /// outside any transaction.
    fn prepare(
        &self,
        connection: &Self::Connection,
        branch: &str,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Finishes a prepared branch, durably. It succeeds if the branch is already gone.
    fn finish(
        &self,
        connection: &Self::Connection,
        branch: &str,
        outcome: Outcome,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// The ids of the branches prepared in this store.
    fn prepared(
        &self,
        connection: &Self::Connection,
    ) -> impl Future<Output = Result<Vec<String>, Error>> + Send;

    /// Reads a decision: commit if it is recorded, `None` while the branch that wrote it is still
    /// open, and otherwise roll back.
    fn probe(
        &self,
        connection: &Self::Connection,
        decision: Decision<'_>,
    ) -> impl Future<Output = Result<Option<Outcome>, Error>> + Send;

    /// The ids of at most `limit` committed decisions whose participants are all among `known`.
    fn decisions(
        &self,
        connection: &Self::Connection,
        coordinator: &str,
        known: &[String],
        limit: usize,
    ) -> impl Future<Output = Result<Vec<String>, Error>> + Send;

    /// Deletes decisions whose branches are all finished.
    fn forget(
        &self,
        connection: &Self::Connection,
        coordinator: &str,
        transactions: &[String],
    ) -> impl Future<Output = Result<(), Error>> + Send;
}
