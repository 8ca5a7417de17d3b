//! One transaction over several databases: two-phase commit, and recovery after a crash.

mod id;
mod member;
mod protocol;
mod recovery;
mod sql_log;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use member::{Member, PoolMember};
pub(crate) use protocol::commit;
use recovery::Pass;
#[doc(hidden)]
pub use sql_log::Log;

use crate::manager::{Participant, TwoPhase};
use crate::{Error, Pool, runtime};

/// The deadline of each step of set-up and recovery.
const STEP_LIMIT: Duration = Duration::from_secs(30);

/// Lets a transaction write on several connections, and finishes what a crash left behind.
///
/// Set it up once and keep it: when its last clone drops, recovery stops, and transactions with
/// several writers roll back again. It keeps one connection to each participant, beyond `max_size`.
///
/// ```no_run
/// # #[cfg(feature = "postgres")]
/// # async fn example(eu: scopepool::PgPool, us: scopepool::PgPool) -> Result<(), scopepool::Error> {
/// let coordinator = scopepool::Coordinator::builder("bank").pool("eu", &eu).pool("us", &us).start().await?;
/// scopepool::transaction(async {
///     eu.execute("UPDATE accounts SET cents = cents - 100 WHERE id = 1", &[]).await?;
///     us.execute("UPDATE accounts SET cents = cents + 100 WHERE id = 2", &[]).await
/// })
/// .await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use = "two-phase commit works only while the coordinator is kept"]
pub struct Coordinator(Arc<Roster>);

struct Enrolled {
    name: String,
    /// `name@identity`: how ids and decisions refer to it.
    address: String,
    participant: Participant,
    member: Box<dyn Member>,
}

struct Roster {
    name: String,
    members: Vec<Enrolled>,
    /// Wakes the background task for a pass of recovery.
    bell: Arc<Notify>,
    /// A pass uses the single connection to each participant, so only one pass runs at a time.
    passing: tokio::sync::Mutex<()>,
}

impl Roster {
    async fn recover(&self) -> Result<usize, Error> {
        let mut pass = Pass::start(self).await;
        let finished = pass.finish_branches().await;
        pass.prune().await;
        pass.failure.map_or(Ok(finished), Err)
    }
}

impl Drop for Roster {
    fn drop(&mut self) {
        self.bell.notify_one();
    }
}

impl Coordinator {
    /// Starts setting one up. Every copy of a service gives the same `name`, and touches only the
    /// branches that carry it. A name is 1 to 48 ASCII letters, digits, `_`, `-` or `.`.
    pub fn builder(name: impl Into<String>) -> Builder {
        Builder {
            name: name.into(),
            members: Vec::new(),
            create_log: true,
            interval: Duration::from_secs(10),
        }
    }

    /// Runs recovery now, and returns how many branches it finished. Branches of live commits are
    /// left alone. If a part fails, the rest is still done, and the first failure is returned.
    pub async fn recover(&self) -> Result<usize, Error> {
        self.0.recover().await
    }

    /// This coordinator's prepared branches, including those of commits that are under way.
    pub async fn unfinished(&self) -> Result<Vec<Unfinished>, Error> {
        let mut pass = Pass::start(&self.0).await;
        let branches = pass.unfinished().await;
        pass.failure.map_or(Ok(branches), Err)
    }
}

/// A branch that is prepared and not yet committed or rolled back.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Unfinished {
    /// The name of the participant that holds it.
    pub participant: String,
    /// Its id there.
    pub id: String,
}

/// A coordinator that is not started yet. See [`Coordinator::builder`].
#[must_use]
pub struct Builder {
    name: String,
    members: Vec<(String, Box<dyn Member>)>,
    create_log: bool,
    interval: Duration,
}

impl Builder {
    /// Adds a participant. Its name is stored in branch ids, so keep it the same across copies and releases.
    ///
    /// If transactions write through [other credentials](Pool::with_credentials), add that view too,
    /// under another name, unless the pool's own user is a superuser.
    pub fn pool<M: TwoPhase>(mut self, name: impl Into<String>, pool: &Pool<M>) -> Self {
        self.members.push((name.into(), Box::new(PoolMember::new(pool))));
        self
    }

    /// Whether to create missing decision tables. Turn it off if your migrations do that. Default on.
    pub fn create_tables(mut self, on: bool) -> Self {
        self.create_log = on;
        self
    }

    /// How often recovery runs and old decisions are deleted. Default 10 s.
    pub fn recovery_interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// Checks every participant, naming what one lacks; runs recovery once; and leaves it running.
    pub async fn start(self) -> Result<Coordinator, Error> {
        self.validate()?;
        let mut members = Vec::new();
        for (name, member) in self.members {
            let enrol = async {
                let held = member.connect().await?;
                if self.create_log {
                    member.create_log((&held, STEP_LIMIT)).await?;
                }
                let participant = member.participant((&held, STEP_LIMIT)).await?;
                id::check_name("its identity", &participant.identity).map(|()| participant)
            };
            let participant = enrol
                .await
                .map_err(|error| error.causing(error.kind(), format_args!("participant {name:?}")))?;
            let address = format!("{name}@{}", participant.identity);
            members.push(Enrolled { name, address, participant, member });
        }
        let roster =
            Arc::new(Roster { name: self.name, members, bell: Arc::default(), passing: Default::default() });
        if let Err(error) = roster.recover().await {
            tracing::warn!(%error, "recovery is incomplete");
        }
        let weak = Arc::downgrade(&roster);
        roster.members.iter().for_each(|enrolled| enrolled.member.register(weak.clone()));
        runtime::spawn(recovery::keep_recovering(weak, roster.bell.clone(), self.interval));
        Ok(Coordinator(roster))
    }

    fn validate(&self) -> Result<(), Error> {
        id::check_name("the coordinator's name", &self.name)?;
        if self.members.is_empty() {
            return Err(Error::config("a coordinator needs at least one pool"));
        }
        if self.interval.is_zero() {
            return Err(Error::config("recovery_interval is zero; give a value above zero"));
        }
        for (index, (name, member)) in self.members.iter().enumerate() {
            id::check_name("the participant's name", name)?;
            if self.members[..index].iter().any(|(earlier, _)| earlier == name) {
                return Err(Error::config(format!("two participants are named {name:?}")));
            }
            if member.coordinator().is_some() {
                return Err(Error::config(format!("the pool of {name:?} already has a coordinator")));
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Coordinator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let participants: Vec<_> = self.0.members.iter().map(|enrolled| &enrolled.address).collect();
        f.debug_struct("Coordinator")
            .field("name", &self.0.name)
            .field("participants", &participants)
            .finish()
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("name", &self.name).finish_non_exhaustive()
    }
}
