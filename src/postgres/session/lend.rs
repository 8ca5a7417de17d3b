//! Lends a `tokio_postgres::Client` whose requests join the session's queue.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use futures_util::task::AtomicWaker;
use tokio_postgres::Client;

use super::{Session, SessionInner};
use crate::Error;
use crate::manager::ScopeSettings;
use crate::postgres::wire::{Bridge, Naming, Request, Wire};
use crate::runtime::{Mutex, spawn};
use crate::sql::{Dialect, Effects, SessionState};

/// The client that `raw_client` lends. It is made on first use and then kept, with the statements that it has
/// prepared.
#[derive(Default)]
pub(super) enum ClientToLend {
    #[default]
    Unmade,
    Here(Client, Arc<Pump>),
    Lent(Arc<Pump>),
}

impl ClientToLend {
    pub fn check_not_lent(&self) -> Result<(), Error> {
        match self {
            Self::Lent(_) => Err(Error::misuse("this connection's client is lent out; drop the guard first")),
            _ => Ok(()),
        }
    }
}

/// Moves the client's requests and replies, in a task of its own.
pub(super) struct Pump {
    /// `None` once the connection is closed, which closes the client.
    bridge: Mutex<Option<Bridge>>,
    task: AtomicWaker,
    /// Whether the client is lent inside a managed transaction that has settings.
    has_settings: AtomicBool,
}

impl Pump {
    fn start(session: &Session) -> (Client, Arc<Self>) {
        let wire = session.wire().clone();
        let naming = if session.is_behind_pooler() { Naming::Removed } else { Naming::Kept };
        let (client, mut bridge) = Bridge::to_lend(wire.clone(), naming);
        bridge.timer = session.timer();
        bridge.timer.limit_each_wait();
        let pump = Arc::new(Self {
            bridge: Mutex::new(Some(bridge)),
            task: AtomicWaker::new(),
            has_settings: false.into(),
        });
        spawn(pump.clone().run(wire));
        (client, pump)
    }

    async fn run(self: Arc<Self>, wire: Arc<Wire>) {
        let mut closed = pin!(wire.closed());
        let pump = poll_fn(|cx| {
            self.task.register(cx.waker());
            // The close is polled first, so that the client learns why its requests have failed.
            let is_closed = closed.as_mut().poll(cx);
            match self.bridge.lock().as_mut().map(|bridge| self.step(bridge, cx)) {
                Some(Err(error)) => Poll::Ready(error),
                _ => is_closed,
            }
        });
        wire.sever(pump.await);
        let _dropped_outside_the_lock = self.bridge.lock().take();
    }

    fn step(&self, bridge: &mut Bridge, cx: &mut Context<'_>) -> Result<bool, Error> {
        bridge.has_settings = self.has_settings.load(Relaxed);
        bridge.pump(cx)
    }

    /// Queues every request that the client has made so far, so that none can follow the next user's work.
    fn finish(&self) {
        if let Some(bridge) = &mut *self.bridge.lock() {
            let _its_task_sees_that_too = self.step(bridge, &mut Context::from_waker(Waker::noop()));
            bridge.given_back();
        }
        self.task.wake();
    }
}

impl Session {
    /// Takes the client out for a loan, after sending any deferred `BEGIN`. The pool does not see what runs on it.
    pub async fn lend(&self, is_read_only: bool) -> Result<Client, Error> {
        // The client can run anything, including statements after a commit.
        let (settings, anything) =
            (ScopeSettings::current(), Effects::of("COMMIT; SELECT", Dialect::Postgres));
        let anything = Effects { goes_on_after_undo: false, ..anything };
        let queue = |state: &mut SessionInner, prelude: Vec<_>| {
            self.guard_writes(state, is_read_only, &Effects::unseen())?;
            let must_wait = !prelude.is_empty()
                || self.wire().inspect(|queue| queue.has_replies_due() || queue.has_deferred());
            let reply = must_wait.then(|| self.wire().submit(Request::sync().behind(prelude))).transpose()?;
            Ok((reply, (state.latest_caller.1, state.savepoints.guard)))
        };
        loop {
            let (reply, changes) = self.in_order(self.with_prelude(&settings, anything, queue)).await?;
            if let Some(reply) = reply {
                reply.whole().await?;
            }
            let refusal =
                self.wire().inspect(|queue| queue.transaction().breakage().cloned().or(queue.fault()));
            refusal.map_or(Ok(()), Err)?;
            let mut state = self.state.lock();
            // If these have changed, another statement has meanwhile applied its own settings or access mode.
            if (state.latest_caller.1, state.savepoints.guard) == changes {
                return self.take_client(&mut state);
            }
        }
    }

    fn take_client(&self, state: &mut SessionInner) -> Result<Client, Error> {
        state.client.check_not_lent()?;
        let (client, pump) = match std::mem::take(&mut state.client) {
            ClientToLend::Here(client, pump) => (client, pump),
            _ => Pump::start(self),
        };
        let has_settings =
            state.managed.as_ref().is_some_and(|managed| managed.has_settings || state.record.switches.any());
        pump.has_settings.store(has_settings, Relaxed);
        state.client = ClientToLend::Lent(pump);
        state.note(&Effects {
            session_state: SessionState::Possible,
            sets_property: true,
            ..Effects::default()
        });
        state.record.transaction_effects.note_unseen_work();
        state.review_lock_watch();
        Ok(client)
    }

    pub fn take_back(&self, client: Client) {
        let pump = match &self.state.lock().client {
            ClientToLend::Lent(pump) => pump.clone(),
            _ => unreachable!("only its guard gives the client back"),
        };
        pump.finish();
        self.lose_track_of_settings();
        self.state.lock().client = ClientToLend::Here(client, pump);
    }
}
