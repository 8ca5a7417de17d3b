//! Savepoints that stand in for transactions, in the test sandbox.
//!
//! What an independent transaction commits must outlive the rollback of the one that it suspended,
//! and no savepoint does that. So its statements are written down, and run again after such a rollback.

use std::sync::Arc;

use bytes::BytesMut;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use super::control::SET_LOCALLY;
use super::{Flight, Params, Session};
use crate::Error;
use crate::manager::{Outcome, Savepoint};
use crate::postgres::link::Status;
use crate::postgres::sql::Class;

/// A parameter as it was sent.
#[derive(Debug)]
pub(super) struct Sent(Option<BytesMut>, Format);

impl ToSql for Sent {
    fn to_sql(
        &self,
        _: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        Ok(self.0.as_ref().map_or(IsNull::Yes, |bytes| {
            out.extend_from_slice(bytes);
            IsNull::No
        }))
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        self.1
    }

    to_sql_checked!();
}

pub(super) enum Line {
    Simple(String),
    Extended(String, Vec<(Sent, Type)>),
    Unrepeatable,
}

impl Line {
    fn extended(text: &str, types: &[Type], params: Params<'_>) -> Self {
        let encode = |(param, ty): (&&(dyn ToSql + Sync), &Type)| {
            let mut bytes = BytesMut::new();
            let is_null = matches!(param.to_sql_checked(ty, &mut bytes).ok()?, IsNull::Yes);
            Some((Sent((!is_null).then_some(bytes), param.encode_format(ty)), ty.clone()))
        };
        params
            .iter()
            .zip(types)
            .map(encode)
            .collect::<Option<_>>()
            .map_or(Self::Unrepeatable, |sent| Self::Extended(text.into(), sent))
    }

    fn set_locally(names: &[String], values: &[String]) -> Self {
        Self::extended(SET_LOCALLY, &[Type::TEXT_ARRAY, Type::TEXT_ARRAY], &[&names, &values])
    }
}

#[derive(Default)]
struct Level {
    stands_in: bool,
    /// What ran in it, each with whether it has committed.
    lines: Vec<(Line, bool)>,
    /// An error aborted it, and the server's side was cleared to let an independent transaction run.
    aborted: Option<Error>,
    /// Puts back the settings that it changed.
    restore: Option<Line>,
}

#[derive(Default)]
pub(super) struct Rehearsal(Vec<Level>);

impl Rehearsal {
    pub fn check(&self) -> Result<(), Error> {
        self.0.last().and_then(|level| level.aborted.clone()).map_or(Ok(()), Err)
    }

    pub fn record(&mut self, line: Line) {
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
    pub(super) fn script(
        &self,
        flight: &mut Flight,
        class: Class,
        text: &str,
        extended: Option<(&[Type], Params<'_>)>,
    ) {
        if self.state.lock().rehearsal.is_recording()
            && !matches!(class.verb, Some("DECLARE" | "FETCH" | "MOVE" | "CLOSE"))
        {
            flight.script = Some(extended.map_or_else(
                || Line::Simple(text.into()),
                |(types, params)| Line::extended(text, types, params),
            ));
        }
    }

    pub(super) fn script_unrepeatable(&self, flight: &mut Flight) {
        flight.script = self.state.lock().rehearsal.is_recording().then_some(Line::Unrepeatable);
    }

    pub fn rehearses(&self, savepoint: &Savepoint) -> bool {
        savepoint.stands_for.is_some() || !self.state.lock().rehearsal.0.is_empty()
    }

    async fn play(self: &Arc<Self>, line: &Line) -> Result<(), Error> {
        match line {
            Line::Simple(text) => self.run(text).await,
            Line::Extended(text, sent) => {
                let params: Vec<_> =
                    sent.iter().map(|(sent, ty)| (sent as &(dyn ToSql + Sync), ty.clone())).collect();
                self.request(async |client| client.execute_typed(text, &params).await).await.map(drop)
            }
            Line::Unrepeatable => Err(Error::misuse(
                "a COPY or a lent client in an independent transaction cannot be run again",
            )),
        }
    }

    async fn play_and_record(self: &Arc<Self>, line: Line) -> Result<(), Error> {
        self.play(&line).await?;
        self.state.lock().rehearsal.record(line);
        Ok(())
    }

    /// Undoes the top level but for what has committed in it.
    async fn undo_uncommitted(self: &Arc<Self>) -> Result<(), Error> {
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

    pub async fn open_rehearsed(self: &Arc<Self>, savepoint: &Savepoint) -> Result<(), Error> {
        let mut aborted = self.verify_open().await.err();
        if self.link.wire.status() == Status::Aborted {
            self.undo_uncommitted().await?;
            if let Some(below) = self.state.lock().rehearsal.0.last_mut() {
                below.aborted.clone_from(&aborted);
            }
        }
        aborted.take_if(|_| savepoint.stands_for.is_some());
        self.savepoint(savepoint);
        self.state.lock().rehearsal.0.push(Level {
            stands_in: savepoint.stands_for.is_some(),
            aborted,
            ..Level::default()
        });
        let Some(begin) = &savepoint.stands_for else { return Ok(()) };
        if !begin.settings.is_empty() {
            const CURRENT: &str = "SELECT coalesce(pg_catalog.current_setting(name, true), '') FROM \
                pg_catalog.unnest($1) AS name";
            let (names, values): (Vec<_>, Vec<_>) = begin.settings.iter().cloned().unzip();
            let before = self
                .request(async |client| client.query_typed(CURRENT, &[(&names, Type::TEXT_ARRAY)]).await)
                .await?;
            let before: Vec<String> = before.iter().map(|row| row.get(0)).collect();
            self.play_and_record(Line::set_locally(&names, &values)).await?;
            if let Some(level) = self.state.lock().rehearsal.0.last_mut() {
                level.restore = Some(Line::set_locally(&names, &before));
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
    pub async fn verify_rehearsed(self: &Arc<Self>, savepoint: &Savepoint) -> Result<(), Error> {
        self.verify_open().await?;
        let check = "SAVEPOINT scopepool_check; SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK TO \
            scopepool_check; RELEASE scopepool_check";
        if savepoint.depth == 1 { self.run(check).await } else { Ok(()) }
    }

    pub async fn close_rehearsed(
        self: &Arc<Self>,
        savepoint: &Savepoint,
        outcome: Outcome,
    ) -> Result<(), Error> {
        let restore = self.state.lock().rehearsal.0.last_mut().and_then(|level| level.restore.take());
        match (outcome, restore) {
            (Outcome::Rollback, _) => self.undo_uncommitted().await?,
            (Outcome::Commit, Some(restore)) => self.play_and_record(restore).await?,
            (Outcome::Commit, None) => {}
        }
        self.close_savepoint(savepoint, Outcome::Commit).await?;
        let levels = &mut self.state.lock().rehearsal.0;
        if let (Some(closed), Some(below)) = (levels.pop(), levels.last_mut()) {
            below.lines.extend(
                closed.lines.into_iter().map(|(line, committed)| (line, committed || closed.stands_in)),
            );
        }
        Ok(())
    }
}
