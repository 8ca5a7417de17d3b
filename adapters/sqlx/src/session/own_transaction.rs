//! The transaction that `begin` opens outside any other, and that its borrower ends.
//!
//! The transaction begins with a mark. If the pool has not seen all of its SQL, the mark shows at the end whether it is
//! still the same transaction. On PostgreSQL a savepoint would keep `SET TRANSACTION` from working, so there the mark
//! is a setting.

use scopepool::Error;
use scopepool::adapter::Effects;
use scopepool::internal::rules::codes::follows_an_abort;
use scopepool::internal::rules::loans::takes_the_lock;
use scopepool::internal::rules::outcome::escaped;
use scopepool::internal::rules::poolers::unique_name;
use scopepool::internal::rules::refusals::statement_was_dropped;
use sqlx::SqlStr;

use super::lend::Return;
use super::own_sql::OwnSql;
use super::transaction::{Lasts, SessionTransaction};
use super::writers::Writer;
use super::{Conclusion, Session};
use crate::Backend;
use crate::errors::{Original, convert};
use crate::loan::CallSite;

/// The name of the savepoint. It is also in the server's error when either kind of mark is missing.
const MARK: &str = "scopepool_begun";

impl<DB: Backend> Session<DB> {
    pub(super) async fn begin_own(
        &mut self,
        statement: Option<SqlStr>,
        call_site: CallSite,
        unwanted: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let mut unwanted = std::pin::pin!(unwanted);
        let begin = statement
            .as_ref()
            .map_or("BEGIN", |sql| sql.as_str().trim_end_matches([' ', '\r', '\n', '\t', ';']));
        let (mut turn, mut effects) = (None, Effects::default());
        if statement.is_some() {
            effects = Effects::of(begin, DB::DIALECT);
            self.admit(effects)?;
            if takes_the_lock(begin) {
                turn = self.turn_to_write(Writer::Application(Some(call_site)), &mut unwanted).await?;
            }
        }
        let id = if DB::HAS_SETTINGS { unique_name() } else { String::new() };
        // The session's value survives a commit, and the local value hides it until then.
        let sql = match DB::HAS_SETTINGS {
            true => format!(
                "{begin}\n; SET scopepool.begun = 'committed {id}'; SET LOCAL scopepool.begun = '{id}'"
            ),
            false => format!("{begin}\n; SAVEPOINT {MARK}"),
        };
        self.record.transaction_effects = Default::default();
        self.set_transaction(Some(SessionTransaction {
            lasts: Lasts::WhileLent,
            turn,
            id,
            ..Default::default()
        }));
        self.note(effects);
        if let Some(clean) = &mut self.clean_state {
            clean.changes += DB::changes_by(begin);
        }
        let stopper = self.link.stopper();
        let Err(error) = stopper.run(unwanted, self.link.wrap(Some(OwnSql::from(sql).0))).await else {
            return Ok(());
        };
        let error = self.note_error(convert::<DB, _>(error, Original::new));
        self.roll_back().await.and(Err(error))
    }

    /// Ends the borrower's transaction. `is_last_use` says that the connection then goes back to the pool.
    pub(super) async fn end_own(&mut self, why: Return, is_last_use: bool) -> Result<(), Error> {
        self.shared.status().is_last = is_last_use;
        if self.check_rollback_only().is_err() {
            self.end_unasked(statement_was_dropped());
        }
        let result = match why {
            Return::Commit(how) if self.is_unseen() => self.end_unseen(Some(how)).await,
            Return::RollBack if self.is_unseen() => self.end_unseen(None).await,
            Return::Commit(how) => self.conclude(how).await,
            Return::RollBack | Return::Dropped => self.roll_back().await,
        };
        self.follow_autocommit(is_last_use).await;
        result
    }

    /// Commits an unseen loan's transaction as specified, or rolls it back. It fails with `InDoubt` if the borrower has
    /// already ended the transaction.
    async fn end_unseen(&mut self, how: Option<Conclusion>) -> Result<(), Error> {
        let open = self.open_transaction()?;
        let (id, is_sound) = (open.id.clone(), open.suspect.is_none() && open.ended.is_none());
        let check = match DB::HAS_SETTINGS {
            true => format!(
                "SELECT CASE pg_catalog.current_setting('scopepool.begun') WHEN '{id}' THEN '1' ELSE '{MARK}' END::int"
            ),
            false => format!("RELEASE SAVEPOINT {MARK}"),
        };
        let doubt = || {
            escaped(
                "it has ended on sqlx's own connection, by SQL, by DDL on MySQL, or in an error that was ignored",
            )
        };
        let result = if matches!(how, Some(Conclusion::Commit)) && is_sound && self.check_link().is_ok() {
            self.conclude(Conclusion::CommitAfter(check)).await
        } else {
            let is_aborted = match self.command(check).await {
                Ok(()) => false,
                Err(error) if follows_an_abort(&error) => true,
                Err(_) => return self.roll_back().await.and(Err(doubt())),
            };
            let result = match how {
                Some(how) => self.conclude(how).await,
                None => self.roll_back().await,
            };
            if !is_aborted {
                return result;
            }
            return if self.was_rolled_back(&id).await { result } else { Err(doubt()) };
        };
        match result {
            Err(error) if error.to_string().contains(MARK) => Err(doubt()),
            Err(error) if follows_an_abort(&error) && !self.was_rolled_back(&id).await => Err(doubt()),
            result => result,
        }
    }

    /// Whether the marked transaction was rolled back. It is asked after an aborted transaction's rollback on
    /// PostgreSQL, as that transaction could have begun after the marked one had committed.
    async fn was_rolled_back(&mut self, id: &str) -> bool {
        self.ask("SHOW scopepool.begun", &[]).await.is_ok_and(|rows| !rows.concat().concat().contains(id))
    }
}
