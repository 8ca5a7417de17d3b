//! Running a statement under the settings of its scopes.
//!
//! They go out as its *prelude*, in the same request, and end with the statement's transaction. So they cost no
//! round trip, leave the connection clean, and pass through a pooler. `rules::settings` says when that is not enough.

use super::environment::digest_of;
use super::{Session, State};
use crate::Error;
use crate::manager::ScopeSettings;
use crate::postgres::wire::{Queue, Request, Status};
use crate::rules::postgres::{Reach, set_config, set_locally, switch};
use crate::rules::settings::{self, Delivery, Pinned, Situation, Step, Within, step_for};
use crate::sql::Effects;

/// What must happen before a prelude can be made.
pub(super) enum Need {
    /// The replies that are due must come first, as they show whether a local transaction is open.
    Replies,
    Pin(ScopeSettings),
    Refusal(Error),
}

impl From<Error> for Need {
    fn from(error: Error) -> Self {
        Self::Refusal(error)
    }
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
        state.note(&settings::effects_of(settings.pairs()));
        let within = match &mut state.managed {
            Some(managed) => {
                managed.has_switched = true;
                Within::Managed
            }
            None if self.wire().inspect(Queue::coming_status).ok_or(Need::Replies)? == Status::Idle => {
                Within::NoTransaction
            }
            None => Within::Local,
        };
        let (pinned, is_behind_pooler) = (&state.pinned, self.tuning().transaction_pooler);
        let situation =
            Situation { wanted: settings, pinned, within, delivery: Delivery::Together, is_behind_pooler };
        Ok(match step_for(&effects, situation)? {
            Step::Nothing => Vec::new(),
            Step::Switch => Request::all([switch(settings, Reach::Transaction)])?,
            Step::SetLocally => {
                state.environment.keep_for_transaction(digest_of(settings.pairs()));
                Request::all(set_locally(settings.pairs()))?
            }
            // Outside a transaction block, `SET LOCAL` would put a warning in the server's log.
            Step::SetForTheRequest => {
                Request::all(settings.pairs().iter().map(|(name, value)| set_config(name, value)))?
            }
            Step::Pin(settings) => return Err(Need::Pin(settings)),
            Step::OwnTransaction => unreachable!("one request is a transaction of its own already"),
        })
    }

    /// Like `prelude`, but first waits for whatever the prelude needs.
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
            (state.pinned, state.pin_changes) = (Pinned::Unsure, state.pin_changes + 1);
            state.pin_changes
        };
        self.wire().submit(Request::own(switch(&settings, Reach::Session))?)?.whole().await?;
        let mut state = self.state.lock();
        if state.pin_changes == change {
            state.pinned = Pinned::to(settings);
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
        has_switched.then(|| Request::own(switch(&ScopeSettings::default(), Reach::Transaction))).transpose()
    }
}
