//! Beginning the next borrower's transaction in the message that commits this one's.
//!
//! sqlx reads each reply before it sends again, so that is the only way to save `BEGIN` its round trip.

use std::time::Duration;

use futures_util::TryStreamExt;
use scopepool::Error;
use scopepool::adapter::Dialect;
use tokio::time::Instant;

use super::commands::postgres::COMMIT_AND_BEGIN;
use super::transaction::Transaction;
use super::{Session, Text};
use crate::Backend;
use crate::backend::Query;

/// A session reports its statistics only when it is idle outside a transaction, and autovacuum goes by them.
const LONGEST_RUN: Duration = Duration::from_secs(1);

impl<DB: Backend> Session<DB> {
    /// Commits, and says whether it has begun another transaction.
    pub async fn commit_and_begin(&mut self) -> Result<bool, Error> {
        let now = Instant::now();
        let run_started = self.transaction.as_ref().and_then(|open| open.run_started).unwrap_or(now);
        if now - run_started >= LONGEST_RUN || !self.can_begin_ahead() {
            return Box::pin(self.commit()).await.map(|()| false);
        }
        let mut has_committed = false;
        let both = async {
            let query = Query::new(Text::from(COMMIT_AND_BEGIN).0, None);
            let mut steps = DB::fetch_many(self.link.connection()?, query);
            while steps.try_next().await?.is_some() {
                has_committed = true;
            }
            Ok(())
        };
        match both.await {
            Ok(()) => {
                let run_started = Some(run_started);
                self.set_transaction(Some(Transaction {
                    is_managed: true,
                    run_started,
                    ..Transaction::default()
                }));
                Ok(true)
            }
            Err(error) => match Box::pin(self.commit_failed(error)).await {
                _ if has_committed => Ok(false),
                error => Err(error),
            },
        }
    }

    /// Whether the transaction is sound, and will leave the session clean. Behind a pooler, one
    /// transaction after another would keep the server's connection from all other clients.
    fn can_begin_ahead(&mut self) -> bool {
        DB::DIALECT == Dialect::Postgres
            && !self.tuning.transaction_pooler
            && self.depth() == 1
            && self.check_usable().is_ok()
            && self.transaction.as_ref().is_some_and(|open| open.suspect.is_none())
            && self.shared.status().leaves_nothing()
    }
}
