//! Savepoints that stand in for transactions on PostgreSQL.
//!
//! What an independent transaction commits must survive the rollback of the one that it suspended, and no savepoint
//! does that. So its statements are recorded, and replayed after such a rollback.

use std::any::Any;
use std::sync::Arc;

use super::imitation::{Done, Imitation};
use crate::Error;
use crate::manager::{Begin, Outcome, Savepoint, ScopeSettings};
use crate::pool::{AnyCheckout, Checkout};
use crate::postgres::Postgres;
use crate::postgres::session::Session;
use crate::postgres::wire::{Keep, Request, TransactionStatus};
use crate::rules::postgres::{CHECK_CONSTRAINTS, CURRENT_SETTING, Command, READ_ONLY_SAVEPOINT, set_locally};
use crate::runtime::Mutex;
use crate::sql::Copies;

pub(super) fn imitation(held: &Arc<dyn AnyCheckout>) -> Option<Box<dyn Imitation>> {
    let session = (&**held as &dyn Any).downcast_ref::<Checkout<Postgres>>()?.connection().0.clone();
    Some(Box::new(PgImitation { held: held.clone(), session, levels: Mutex::default() }))
}

struct PgImitation {
    held: Arc<dyn AnyCheckout>,
    session: Arc<Session>,
    levels: Mutex<Vec<ImitatedLevel>>,
}

#[derive(Default)]
struct ImitatedLevel {
    stands_in: bool,
    is_read_only: bool,
    /// The requests that ran in this level, each with whether it has committed.
    script: Vec<(Request, bool)>,
    /// The error that aborted it. The abort was cleared on the server, so that an independent transaction could run.
    aborted: Option<Error>,
    /// Puts back the settings that it changed.
    restore: Vec<Request>,
}

impl PgImitation {
    fn on_top<T: Default>(&self, change: impl FnOnce(&mut ImitatedLevel) -> T) -> T {
        self.levels.lock().last_mut().map(change).unwrap_or_default()
    }

    /// The statements that have run since the last call. The session goes on recording only while a transaction
    /// could commit inside another that later rolls back.
    fn take_transcript(&self) -> Vec<Request> {
        let is_needed = self.levels.lock().iter().skip(1).any(|level| level.stands_in);
        self.session.swap_transcript(is_needed)
    }

    /// Adds the statements that have run to the script of the top level.
    fn file_transcript(&self) {
        let uses_a_cursor = |request: &Request| {
            request
                .effects()
                .is_some_and(|effects| matches!(effects.verb, Some("DECLARE" | "FETCH" | "MOVE" | "CLOSE")))
        };
        let ran = self.take_transcript().into_iter().filter(|request| !uses_a_cursor(request));
        self.on_top(|level| level.script.extend(ran.map(|request| (request, false))));
    }

    /// The request that undoes the settings of a scope inside the transaction, if there has been one.
    fn switch_back(&self) -> Result<Option<Request>, Error> {
        let none = ScopeSettings::default();
        let command =
            self.session.with_record(|record| record.switches.any().then(|| record.switches.switch(&none)));
        command.map(Request::own).transpose()
    }

    async fn play(&self, request: &Request) -> Result<(), Error> {
        if request.is_lent() || request.effects().is_some_and(|effects| effects.copies == Copies::In) {
            return Err(Error::misuse(
                "a COPY or a lent client in an independent transaction cannot be run again",
            ));
        }
        self.session.lose_track_of_settings();
        self.session.request(request.clone().keep(Keep::Outcome)).await.map(drop)
    }

    async fn play_and_file(&self, requests: Vec<Request>) -> Result<(), Error> {
        for request in requests {
            self.play(&request).await?;
            self.on_top(|level| level.script.push((request, false)));
        }
        Ok(())
    }

    /// Undoes the top level, except for what has committed in it, and leaves it open.
    async fn undo_uncommitted(&self) -> Result<(), Error> {
        let savepoint = Savepoint::at(self.levels.lock().len());
        self.held.close(savepoint.clone(), Outcome::Rollback).await?;
        self.held.open(savepoint, None).await?;
        let mut script = self.on_top(|level| std::mem::take(&mut level.script));
        script.retain(|(_, has_committed)| *has_committed);
        for (request, _) in &script {
            let played = self.play(request).await;
            played.map_err(|error| error.causing(error.kind(), "running committed work again failed"))?;
        }
        self.take_transcript();
        self.on_top(|level| level.script = script);
        Ok(())
    }

    async fn apply(&self, begin: &Begin) -> Result<(), Error> {
        if !begin.settings.is_empty() {
            self.play_and_file(self.switch_back()?.into_iter().collect()).await?;
            let mut before = Vec::new();
            for (name, _) in &begin.settings {
                let query = Command { sql: CURRENT_SETTING.into(), parameters: vec![name.clone()] };
                before.push((name.clone(), self.session.query_values(&query.as_text()).await?.concat()));
            }
            self.play_and_file(Request::all(set_locally(&begin.settings))?).await?;
            let restore = Request::all(set_locally(&before))?;
            self.on_top(|level| level.restore = restore);
        }
        if begin.properties.read_only {
            self.on_top(|level| level.is_read_only = true);
            self.session.wire().defer(Request::command(READ_ONLY_SAVEPOINT)?);
        }
        Ok(())
    }
}

impl Imitation for PgImitation {
    fn open(&self, savepoint: Savepoint, stands_for: Option<Begin>) -> Done<'_> {
        Box::pin(async move {
            let mut aborted = self.check().and(self.session.verify().await).err();
            self.file_transcript();
            if self.session.wire().status() == TransactionStatus::Aborted {
                self.undo_uncommitted().await?;
                self.on_top(|below| below.aborted.clone_from(&aborted));
            }
            aborted.take_if(|_| stands_for.is_some());
            self.held.open(savepoint, None).await?;
            self.levels.lock().push(ImitatedLevel {
                stands_in: stands_for.is_some(),
                aborted,
                ..ImitatedLevel::default()
            });
            self.take_transcript();
            match &stands_for {
                Some(begin) => self.apply(begin).await,
                None => Ok(()),
            }
        })
    }

    /// Checks deferred constraints as a commit would. They are checked only when the outermost transaction
    /// commits, as the server cannot tell which transaction each belongs to.
    fn verify(&self, savepoint: Savepoint) -> Done<'_> {
        Box::pin(async move {
            self.check()?;
            self.held.verify(savepoint.clone()).await?;
            // A read-only transaction has no deferred constraints of its own, and could not lock the rows to check
            // those of earlier ones.
            let may_have_some = !self.on_top(|level| level.is_read_only);
            if savepoint.depth() > 1 || !may_have_some {
                return Ok(());
            }
            self.play_and_file(self.switch_back()?.into_iter().collect()).await?;
            self.session.run(CHECK_CONSTRAINTS).await
        })
    }

    fn close(&self, savepoint: Savepoint, outcome: Outcome) -> Done<'_> {
        Box::pin(async move {
            self.file_transcript();
            // An open that failed early has left nothing to close.
            if self.levels.lock().len() < savepoint.depth() {
                return Ok(());
            }
            self.levels.lock().truncate(savepoint.depth());
            match outcome {
                Outcome::Rollback => self.undo_uncommitted().await?,
                Outcome::Commit => {
                    let restore = self.on_top(|level| std::mem::take(&mut level.restore));
                    self.play_and_file(self.switch_back()?.into_iter().chain(restore).collect()).await?
                }
            }
            self.held.close(savepoint, Outcome::Commit).await?;
            let closed = self.levels.lock().pop().unwrap_or_default();
            let script = closed
                .script
                .into_iter()
                .map(|(request, committed)| (request, committed || closed.stands_in));
            self.on_top(|below| below.script.extend(script));
            self.take_transcript();
            Ok(())
        })
    }

    fn check(&self) -> Result<(), Error> {
        self.on_top(|level| level.aborted.clone()).map_or(Ok(()), Err)
    }
}
