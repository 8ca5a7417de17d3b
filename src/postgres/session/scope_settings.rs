//! Running a statement under the settings of its scopes.
//!
//! The settings are sent as the statement's *prelude*, in the same request, and end with the statement's transaction.
//! So they cost no round trip, leave the connection clean, and pass through a pooler. `rules::settings` says when that
//! is not enough.
//!
//! A prelude is made, and its request is queued, under one hold of the session's lock. So no other scope's work can
//! come between them.

use super::environment::digest_of;
use super::{Session, SessionInner};
use crate::Error;
use crate::manager::ScopeSettings;
use crate::postgres::wire::{Queue, Request, TransactionStatus};
use crate::rules::postgres::{Command, Reach, switch};
use crate::rules::settings::{self, Delivery, Pinned, Situation, Step, Within, step_for};
use crate::sql::Effects;

/// What must happen before a prelude can be made.
pub(crate) enum Need {
    /// All that is queued must be answered first, as the replies show whether a local transaction is open.
    Replies,
    Pin(ScopeSettings),
    /// See [`Step::Show`].
    Show(String, Vec<String>),
}

impl Session {
    /// Returns the commands to send in front of a query with these effects.
    #[inline]
    pub(super) fn prelude(
        &self,
        state: &mut SessionInner,
        settings: &ScopeSettings,
        effects: Effects,
    ) -> Result<Result<Vec<Command>, Need>, Error> {
        state.client.check_not_lent()?;
        if settings.is_empty() && !state.record.switches.any() && state.record.pinned == Pinned::Nothing {
            return Ok(Ok(Vec::new()));
        }
        self.make_prelude(state, settings, effects)
    }

    fn make_prelude(
        &self,
        state: &mut SessionInner,
        settings: &ScopeSettings,
        effects: Effects,
    ) -> Result<Result<Vec<Command>, Need>, Error> {
        state.note(&settings::effects_of(settings.pairs()));
        let within = match (&state.managed, self.wire().inspect(Queue::coming_status)) {
            (Some(_), _) => Within::Managed,
            (None, Some(TransactionStatus::Idle)) => Within::NoTransaction,
            (None, Some(_)) => Within::Local,
            (None, None) => return Ok(Err(Need::Replies)),
        };
        if state.latest_caller.0 != *settings {
            state.latest_caller = (settings.clone(), state.latest_caller.1 + 1);
        }
        let situation = Situation {
            wanted: settings,
            pinned: &state.record.pinned,
            within,
            delivery: Delivery::Together,
            is_behind_pooler: self.is_behind_pooler(),
            configured: state.record.configured,
        };
        Ok(match step_for(&effects, situation, &mut state.record.switches)? {
            Step::Send(commands) | Step::SendQuietly(commands) => Ok(commands),
            Step::Show(sql, names) => Err(Need::Show(sql, names)),
            Step::Pin(settings) => Err(Need::Pin(settings)),
            Step::OwnTransaction => unreachable!("one request is a transaction of its own already"),
        })
    }

    /// Waits for whatever the prelude needs, and then gives it to `queue`, with the lock still held.
    pub(super) async fn with_prelude<T>(
        &self,
        settings: &ScopeSettings,
        effects: Effects,
        queue: impl FnOnce(&mut SessionInner, Vec<Request>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            let need = {
                let mut state = self.state.lock();
                match self.prelude(&mut state, settings, effects)? {
                    Ok(prelude) => return queue(&mut state, Request::all(prelude)?),
                    Err(need) => need,
                }
            };
            self.meet(need).await?;
        }
    }

    pub(super) async fn meet(&self, need: Need) -> Result<(), Error> {
        match need {
            Need::Replies => self.wire().submit(Request::sync())?.whole().await.map(drop),
            Need::Pin(settings) => self.pin(settings).await,
            Need::Show(sql, names) => {
                if self.could_be_overtaken() {
                    self.wire().submit(Request::sync())?.whole().await?;
                }
                let values = self.wire().query_values(&sql).await?;
                self.with_record(|record| record.switches.learn(names, values));
                Ok(())
            }
        }
    }

    async fn pin(&self, settings: ScopeSettings) -> Result<(), Error> {
        let (reply, change) = {
            let mut state = self.state.lock();
            state.client.check_not_lent()?;
            if digest_of(settings.pairs()) != 0 {
                state.environment.lose_track(Reach::Session);
                state.environment.end_transaction();
            }
            (state.record.pinned, state.pin_changes) = (Pinned::Unsure, state.pin_changes + 1);
            (self.wire().submit(Request::own(switch(&settings, Reach::Session))?)?, state.pin_changes)
        };
        reply.whole().await?;
        let mut state = self.state.lock();
        if state.pin_changes == change {
            state.record.pinned = Pinned::to(settings);
        }
        Ok(())
    }

    /// Removes the pinned settings from the session, unless a transaction is open.
    pub async fn unpin(&self) -> Result<(), Error> {
        if self.state.lock().record.pinned == Pinned::Nothing {
            return Ok(());
        }
        let none = ScopeSettings::default();
        Box::pin(self.in_time(self.in_order(self.with_prelude(&none, Effects::default(), |_, _| Ok(())))))
            .await
    }
}
