//! Asking the server who blocks whom, over a connection that takes no slot of the pool.
//!
//! That connection also tells the server what it cannot know: its `application_name` says which
//! backends wait for the watched one. Every watchdog reads those, so a cycle through several
//! processes is seen too.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::GAVE_UP;
use crate::context::current::callers::Relation;
use crate::pool::Checkout;
use crate::postgres::link::Link;
use crate::postgres::session::Session;
use crate::postgres::wire::{Queue, TransactionStatus, Wire};
use crate::runtime::{unless, within};
use crate::{Error, Postgres};

/// How often the watchdog looks at the session. It asks the server about a statement that it has seen twice.
const INTERVAL: Duration = Duration::from_millis(300);
/// How long the server gets to answer, or to take a cancel.
const SERVER_TIMEOUT: Duration = Duration::from_secs(2);
/// The server cuts an `application_name` off after this.
const LONGEST_NAME: usize = 63;

const HELD_BY_BRANCH: &str = "deadlock: the statement waits for a lock that another branch of this transaction \
    holds, directly or through other waiters; write through one shareable connection";
const HELD_BY_SUSPENDED: &str = "deadlock: the statement waits for a lock that is held by a transaction that it \
    suspends, directly or through other waiters; do this work before that transaction takes the lock, or in an \
    after-commit hook";

/// What the watchdog knows about one slow statement.
struct Case {
    request: u64,
    observer: Option<Link>,
    blocked_since: Option<Instant>,
}

/// Runs until there is nothing more to watch on the session.
pub(super) async fn run(session: Weak<Session>, wire: Arc<Wire>) {
    let watch = async {
        let mut case: Option<Case> = None;
        loop {
            sleep(INTERVAL).await;
            let Some(session) = session.upgrade().filter(|session| session.is_still_watched()) else {
                return;
            };
            let running = wire.inspect(Queue::running);
            match case.as_mut().filter(|case| Some(case.request) == running) {
                None => case = running.map(|request| Case { request, observer: None, blocked_since: None }),
                Some(case) => {
                    if let Some(reason) = case.verdict(&session).await {
                        session.link.cancel(case.request, reason, SERVER_TIMEOUT).await;
                    }
                }
            }
        }
    };
    unless(wire.closed(), watch).await;
}

impl Session {
    fn is_still_watched(&self) -> bool {
        let locks = &mut self.state.lock().locks;
        locks.has_task = !locks.callers.is_empty();
        locks.has_task
    }

    /// The callers' other sessions on the same server, and whether they have connections elsewhere.
    fn other_sessions(&self) -> (Vec<(Arc<Self>, Relation)>, bool) {
        let callers = self.state.lock().locks.callers.clone();
        let (mut here, mut any_elsewhere) = (Vec::new(), false);
        for (held, relation) in callers.connections() {
            let checkout = (&*held as &dyn Any).downcast_ref::<Checkout<Postgres>>();
            match checkout.map(|checkout| &checkout.connection().0) {
                Some(other) if std::ptr::eq(&**other, self) => {}
                Some(other) if other.link.backend().is_beside(self.link.backend()) => {
                    here.push((other.clone(), relation))
                }
                _ => any_elsewhere = true,
            }
        }
        (here, any_elsewhere)
    }
}

impl Case {
    /// Returns the reason to cancel the statement, if there is one.
    async fn verdict(&mut self, session: &Session) -> Option<&'static str> {
        let (waiter, (other_sessions, any_elsewhere)) =
            (session.link.backend().pid?, session.other_sessions());
        let pid_of = |other_session: &Session| other_session.link.backend().pid.unwrap_or_default();
        let own: Vec<_> = other_sessions.iter().map(|(other_session, _)| pid_of(other_session)).collect();
        let observed =
            within(SERVER_TIMEOUT / 2, self.observe(session, waiter, &own)).await.and_then(Result::ok);
        let (blockers, sees_all) = match observed {
            Some(blockers) => (blockers, !any_elsewhere),
            None => {
                self.observer = None;
                (within(SERVER_TIMEOUT, ask_another_session(&other_sessions, waiter)).await??, false)
            }
        };
        match other_sessions
            .iter()
            .find(|(other_session, _)| blockers.contains(&pid_of(other_session).to_string()))
        {
            Some((_, Relation::Own)) => return Some(HELD_BY_BRANCH),
            Some((_, Relation::Suspended)) => return Some(HELD_BY_SUSPENDED),
            None if blockers.is_empty() => self.blocked_since = None,
            None => self.blocked_since = self.blocked_since.or(Some(Instant::now())),
        }
        // From this server, a cycle that runs through another server looks like an ordinary lock wait.
        let has_own_timeout =
            session.state.lock().locks.has_own_timeout || session.link.backend().has_lock_timeout;
        let limit = session.tuning().own_lock_timeout.filter(|_| !sees_all && !has_own_timeout)?;
        (self.blocked_since?.elapsed() + INTERVAL >= limit).then_some(GAVE_UP)
    }

    /// Returns every backend that `waiter` waits for, directly or not. `own` are the backends that wait for `waiter`.
    async fn observe(&mut self, session: &Session, waiter: i32, own: &[i32]) -> Result<Vec<String>, Error> {
        let observer = match &mut self.observer {
            Some(observer) => observer,
            none => none.insert(session.link.route().clone().open().await?),
        };
        let mut name = format!("scopepool holds {waiter}");
        for pid in own.iter().map(|pid| format!(" {pid}")) {
            name.extend((name.len() + pid.len() <= LONGEST_NAME).then_some(pid));
        }
        let sql = format!(
            "SET application_name = '{name}'; \
             WITH RECURSIVE told AS ( \
                 SELECT pg_catalog.string_to_array(pg_catalog.substr(application_name, 17), ' ')::int[] AS pids \
                 FROM pg_catalog.pg_stat_activity WHERE application_name ~ '^scopepool holds( [0-9]{{1,9}})+$'), \
             blockers (pid) AS ( \
                 SELECT pg_catalog.unnest(pg_catalog.pg_blocking_pids({waiter})) \
                 UNION SELECT pg_catalog.unnest(pg_catalog.pg_blocking_pids(pid) \
                     || ARRAY(SELECT pids[1] FROM told WHERE pid = ANY (pids[2:]))) \
                 FROM blockers) \
             SELECT pid FROM blockers"
        );
        observer.wire.query_values(&sql).await
    }
}

/// Asks for the direct blockers on an idle connection of the callers', when the server accepts no more connections.
/// This is the last resort, as it takes that transaction's snapshot if it has none yet.
async fn ask_another_session(
    other_sessions: &[(Arc<Session>, Relation)],
    waiter: i32,
) -> Option<Vec<String>> {
    let is_idle = |queue: &Queue| {
        !queue.has_replies_due()
            && !queue.has_writes()
            && queue.transaction().status() == TransactionStatus::Open
    };
    let wire = other_sessions
        .iter()
        .map(|(other_session, _)| other_session.wire())
        .find(|wire| wire.inspect(is_idle))?
        .clone();
    let sql = format!("SELECT pg_catalog.unnest(pg_catalog.pg_blocking_pids({waiter}))");
    // It runs to its end, as a cancel would abort that transaction.
    crate::runtime::unattended(async move { wire.query_values(&sql).await.ok() }).await?
}
