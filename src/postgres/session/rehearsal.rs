//! Savepoints that stand in for transactions, in the test sandbox.
//!
//! What an independent transaction commits must outlive the rollback of the one that it suspended,
//! and no savepoint does that. So its statements are written down, and run again after such a rollback.

use tokio_postgres::types::Type;

use super::control::set_locally;
use super::{Session, State};
use crate::Error;
use crate::manager::{Outcome, Savepoint};
use crate::postgres::wire::{Keep, Request, Status};

#[derive(Default)]
struct Level {
    stands_in: bool,
    /// What ran in it, each with whether it has committed.
    lines: Vec<(Request, bool)>,
    /// An error aborted it, and the server's side was cleared to let an independent transaction run.
    aborted: Option<Error>,
    /// Puts back the settings that it changed.
    restore: Option<Request>,
}

#[derive(Default)]
pub(super) struct Rehearsal(Vec<Level>);

impl Rehearsal {
    pub fn check(&self) -> Result<(), Error> {
        self.0.last().and_then(|level| level.aborted.clone()).map_or(Ok(()), Err)
    }

    pub fn record(&mut self, line: Request) {
        if let Some(level) = self.0.last_mut() {
            level.lines.push((line, false));
        }
    }

    /// Whether what runs now could commit inside something that later rolls back.
    fn is_recording(&self) -> bool {
        self.0.iter().skip(1).any(|level| level.stands_in)
    }
}

impl Session {
    /// Files what has run since the last call under the top level.
    fn take_transcript(&self) {
        let rehearsal = &mut self.state.lock().rehearsal;
        let is_cursor = |line: &Request| {
            line.class()
                .is_some_and(|class| matches!(class.verb, Some("DECLARE" | "FETCH" | "MOVE" | "CLOSE")))
        };
        for line in self.wire().swap_transcript(rehearsal.is_recording()) {
            if !is_cursor(&line) {
                rehearsal.record(line);
            }
        }
    }

    pub(super) fn end_rehearsal(&self, state: &mut State) {
        if !std::mem::take(&mut state.rehearsal).0.is_empty() {
            self.wire().swap_transcript(false);
        }
    }

    pub fn rehearses(&self, savepoint: &Savepoint) -> bool {
        savepoint.stands_for.is_some() || !self.state.lock().rehearsal.0.is_empty()
    }

    async fn play(&self, line: &Request) -> Result<(), Error> {
        if line.is_lent() || line.class().is_some_and(|class| class.copies_in) {
            return Err(Error::misuse(
                "a COPY or a lent client in an independent transaction cannot be run again",
            ));
        }
        self.request(line.clone().keep(Keep::Outcome)).await?;
        self.wire().swap_transcript(self.state.lock().rehearsal.is_recording());
        Ok(())
    }

    async fn play_and_record(&self, line: Request) -> Result<(), Error> {
        self.play(&line).await?;
        self.state.lock().rehearsal.record(line);
        Ok(())
    }

    /// Undoes the top level but for what has committed in it.
    async fn undo_uncommitted(&self) -> Result<(), Error> {
        let (depth, mut lines) = {
            let levels = &mut self.state.lock().rehearsal.0;
            (
                levels.len(),
                levels.last_mut().map(|level| std::mem::take(&mut level.lines)).unwrap_or_default(),
            )
        };
        lines.retain(|(_, committed)| *committed);
        self.undo(depth).await?;
        for (line, _) in &lines {
            self.play(line)
                .await
                .map_err(|error| error.causing(error.kind(), "running committed work again failed"))?;
        }
        if let Some(level) = self.state.lock().rehearsal.0.last_mut() {
            level.lines = lines;
        }
        Ok(())
    }

    pub async fn open_rehearsed(&self, savepoint: &Savepoint) -> Result<(), Error> {
        let mut aborted = self.state.lock().rehearsal.check().err();
        aborted = aborted.or(self.verify().await.err());
        self.take_transcript();
        if self.wire().status() == Status::Aborted {
            self.undo_uncommitted().await?;
            if let Some(below) = self.state.lock().rehearsal.0.last_mut() {
                below.aborted.clone_from(&aborted);
            }
        }
        aborted.take_if(|_| savepoint.stands_for.is_some());
        self.savepoint(savepoint.depth)?;
        self.state.lock().rehearsal.0.push(Level {
            stands_in: savepoint.stands_for.is_some(),
            aborted,
            ..Level::default()
        });
        self.take_transcript();
        let Some(begin) = &savepoint.stands_for else { return Ok(()) };
        if !begin.settings.is_empty() {
            const CURRENT: &str = "SELECT coalesce(pg_catalog.current_setting(name, true), '') FROM \
                pg_catalog.unnest($1) AS name";
            let names: Vec<_> = begin.settings.iter().map(|(name, _)| name.clone()).collect();
            let before = self.ask(CURRENT, &[(&names, Type::TEXT_ARRAY)]).await?;
            let before: Vec<_> = names.into_iter().zip(before.iter().map(|row| row.get(0))).collect();
            self.play_and_record(set_locally(&begin.settings)?).await?;
            if let Some(level) = self.state.lock().rehearsal.0.last_mut() {
                level.restore = Some(set_locally(&before)?);
            }
        }
        // The server itself puts this back when the savepoint is released.
        if begin.properties.read_only {
            self.run("SET LOCAL transaction_read_only = on").await
        } else {
            Ok(())
        }
    }

    /// Checks deferred constraints as a commit would. An inner transaction's wait for the outer one's
    /// check, as the server cannot tell whose they are.
    pub async fn verify_rehearsed(&self, savepoint: &Savepoint) -> Result<(), Error> {
        self.state.lock().rehearsal.check()?;
        self.verify().await?;
        let check = "SAVEPOINT scopepool_check; SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK TO \
            scopepool_check; RELEASE scopepool_check";
        if savepoint.depth == 1 { self.run(check).await } else { Ok(()) }
    }

    pub async fn close_rehearsed(&self, savepoint: &Savepoint, outcome: Outcome) -> Result<(), Error> {
        self.take_transcript();
        let restore = self.state.lock().rehearsal.0.last_mut().and_then(|level| level.restore.take());
        match (outcome, restore) {
            (Outcome::Rollback, _) => self.undo_uncommitted().await?,
            (Outcome::Commit, Some(restore)) => self.play_and_record(restore).await?,
            (Outcome::Commit, None) => {}
        }
        self.close_savepoint(savepoint.depth, Outcome::Commit).await?;
        let levels = &mut self.state.lock().rehearsal.0;
        if let (Some(closed), Some(below)) = (levels.pop(), levels.last_mut()) {
            below.lines.extend(
                closed.lines.into_iter().map(|(line, committed)| (line, committed || closed.stands_in)),
            );
        }
        Ok(())
    }
}
