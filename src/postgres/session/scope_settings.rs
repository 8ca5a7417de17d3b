//! Running a statement under the settings of its scopes.
//!
//! They go out as its *prelude*, in the same request, and end with the statement's transaction. So they
//! cost no round trip, leave the connection clean, and pass through a pooler.
//!
//! A few statements cannot follow a prelude, or outlast its transaction. For those the settings are
//! *pinned* to the session, until other work comes or the connection returns.

use tokio_postgres::types::Type;

use super::control::{set_config, set_locally};
use super::environment::{Reach, digest_of};
use super::{Session, State};
use crate::Error;
use crate::manager::{Outcome, ScopeSettings};
use crate::postgres::wire::{Keep, Queue, Request, Source, Status};
use crate::sql::postgres::{SWITCH_SETTINGS, settings_array};
use crate::sql::{Effects, Residue};

/// The settings that the session has for good.
#[derive(Default, PartialEq)]
pub(super) enum Pinned {
    #[default]
    Nothing,
    To(ScopeSettings),
    /// A change is on its way, or a statement may have undone them. The number tells changes apart.
    Unsure(u64),
}

/// What must happen before a prelude can be made.
pub(super) enum Need {
    /// To know whether a local transaction is open.
    Replies,
    Pin(ScopeSettings),
    Refusal(Error),
}

impl From<Error> for Need {
    fn from(error: Error) -> Self {
        Self::Refusal(error)
    }
}

fn switch(settings: &ScopeSettings, reach: Reach) -> Result<Request, Error> {
    let is_local = if reach == Reach::Transaction { "true" } else { "false" };
    let (sql, types) = (Source::Text(SWITCH_SETTINGS), [Type::TEXT, Type::TEXT]);
    Request::execute(sql, &types, &[&settings_array(settings), &is_local], Keep::Outcome)
}

/// Outside a transaction block, `SET LOCAL` would put a warning in the server's log.
fn set_for_one_statement(settings: &ScopeSettings) -> Result<Vec<Request>, Error> {
    settings.pairs().iter().map(|(name, value)| set_config(name, value)).collect()
}

impl Session {
    /// The commands that go in front of a text with these effects.
    #[inline]
    pub(super) fn prelude(
        &self,
        state: &mut State,
        settings: &ScopeSettings,
        effects: Effects,
    ) -> Result<Vec<Request>, Need> {
        let has_switched = state.managed.as_ref().is_some_and(|managed| managed.has_switched);
        if settings.is_empty() && !has_switched && state.pinned == Pinned::Nothing {
            return Ok(Vec::new());
        }
        self.make_prelude(state, settings, effects)
    }

    fn make_prelude(
        &self,
        state: &mut State,
        settings: &ScopeSettings,
        effects: Effects,
    ) -> Result<Vec<Request>, Need> {
        state.note_settings(settings);
        if let Some(managed) = &mut state.managed {
            // Every later statement says what it wants, as any of the earlier ones may have been undone.
            managed.has_switched = true;
            // In an aborted transaction a prelude would fail, and take the rollback with it.
            return Ok(if effects.script.starts_with_undo() {
                Vec::new()
            } else {
                vec![switch(settings, Reach::Transaction)?]
            });
        }
        if self.wire().inspect(Queue::coming_status).ok_or(Need::Replies)? != Status::Idle {
            return Ok(state.in_local_transaction(settings, effects)?);
        }
        let needs_pin = (effects.runs_alone || effects.script.goes_on_after_end()) && !settings.is_empty();
        match &state.pinned {
            Pinned::To(pinned) if pinned == settings => Ok(Vec::new()),
            _ if needs_pin && self.tuning().transaction_pooler => Err(Need::Refusal(Error::misuse(
                "behind a transaction pooler, `Scope::setting` cannot cover a CALL, a lent client or anything else \
                 that may commit or cannot run in a transaction; run it in a `transaction`, or outside that scope",
            ))),
            _ if needs_pin => Err(Need::Pin(settings.clone())),
            Pinned::To(_) | Pinned::Unsure(_) => Err(Need::Pin(ScopeSettings::default())),
            // A query in front of a BEGIN would take the snapshot before the isolation level is set.
            Pinned::Nothing if effects.controls_transaction() && effects.script.has_several() => {
                state.environment.keep_for_transaction(digest_of(settings.pairs()));
                Ok(set_locally(settings.pairs())?)
            }
            Pinned::Nothing if effects.controls_transaction() => Ok(Vec::new()),
            Pinned::Nothing => Ok(set_for_one_statement(settings)?),
        }
    }

    /// The same, once what it needs has happened.
    pub(super) async fn await_prelude(
        &self,
        settings: &ScopeSettings,
        effects: Effects,
    ) -> Result<Vec<Request>, Error> {
        loop {
            let prelude = self.prelude(&mut self.state.lock(), settings, effects);
            match prelude {
                Ok(prelude) => return Ok(prelude),
                Err(Need::Refusal(error)) => return Err(error),
                Err(Need::Replies) => drop(self.wire().submit(Request::sync())?.whole().await?),
                Err(Need::Pin(settings)) => self.pin(settings).await?,
            }
        }
    }

    async fn pin(&self, settings: ScopeSettings) -> Result<(), Error> {
        let change = {
            let mut state = self.state.lock();
            state.client.check_not_lent()?;
            if digest_of(settings.pairs()) != 0 {
                state.environment.lose_track(Reach::Session);
                state.environment.end_transaction();
            }
            state.doubt_pin()
        };
        self.wire().submit(switch(&settings, Reach::Session)?)?.whole().await?;
        let mut state = self.state.lock();
        if state.pinned == Pinned::Unsure(change) {
            state.pinned = if settings.is_empty() { Pinned::Nothing } else { Pinned::To(settings) };
        }
        Ok(())
    }

    /// Takes pinned settings off the session, unless a transaction is open.
    pub async fn unpin(&self) -> Result<(), Error> {
        if self.state.lock().pinned == Pinned::Nothing {
            return Ok(());
        }
        let none = ScopeSettings::default();
        Box::pin(self.in_order(self.await_prelude(&none, Effects::default()))).await.map(drop)
    }

    /// The request that ends the reach of a scope inside the managed transaction, if there has been one.
    #[cfg(feature = "testing")]
    pub fn switch_back(&self) -> Result<Option<Request>, Error> {
        let has_switched = self.state.lock().managed.as_ref().is_some_and(|managed| managed.has_switched);
        has_switched.then(|| switch(&ScopeSettings::default(), Reach::Transaction)).transpose()
    }
}

impl State {
    fn in_local_transaction(
        &mut self,
        settings: &ScopeSettings,
        effects: Effects,
    ) -> Result<Vec<Request>, Error> {
        if effects.script.goes_on_after_end() && !settings.is_empty() {
            return Err(Error::misuse(
                "`Scope::setting` cannot cover a lent client, or a text that goes on after its COMMIT or ROLLBACK, \
                 while a local transaction is open; end that first, or use `transaction`",
            ));
        }
        if effects.script.starts_with_undo() || effects.ending == Some(Outcome::Commit) {
            return Ok(Vec::new());
        }
        self.environment.keep_for_transaction(digest_of(settings.pairs()));
        set_locally(settings.pairs())
    }

    /// Notes the settings that concern the pool itself.
    pub(super) fn note_settings(&mut self, settings: &ScopeSettings) {
        if settings.has("seed") {
            self.residue = Residue::Permanent;
        }
        if settings.has("lock_timeout") && self.managed.is_some() {
            self.locks.note_own_timeout();
        }
    }

    /// The pinned settings are about to change. Returns the number of that change.
    pub(super) fn doubt_pin(&mut self) -> u64 {
        self.pin_changes += 1;
        self.pinned = Pinned::Unsure(self.pin_changes);
        self.pin_changes
    }
}
