//! One transaction over several databases, recovery after a crash, and settling commits that are in doubt.

mod id;
mod member;
mod protocol;
mod recovery;
mod settling;
pub(crate) mod sql_log;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use member::{Member, PoolMember, Purpose};
pub(crate) use protocol::commit;
use recovery::RecoveryPass;
#[cfg(feature = "adapter")]
pub(crate) use settling::commit_by;
pub(crate) use settling::{commit_alone, settles};

use crate::manager::{Outcome, Participant, TwoPhase};
use crate::pool::AnyCheckout;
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
    /// The keys of the receipts that are no longer needed, until they are deleted.
    spent: runtime::Mutex<Vec<String>>,
}

impl Enrolled {
    /// Fails unless `held` is to the same database as when the coordinator started, and that database can still take
    /// part.
    async fn check(
        &self,
        held: &Arc<dyn AnyCheckout>,
        limit: Duration,
        must_prepare: bool,
    ) -> Result<(), Error> {
        let now = self.member.identity((held, limit), must_prepare).await?;
        if now != self.participant.identity {
            return Err(Error::config(format!("it is now another database ({now}) than at the start")));
        }
        Ok(())
    }
}

struct Roster {
    name: Arc<str>,
    members: Vec<Enrolled>,
    settles: bool,
    /// False if the coordinator exists only to settle the commits of one pool.
    must_prepare: bool,
    /// Wakes the task that deletes receipts.
    batch_is_full: Arc<Notify>,
    /// Wakes the background task for a pass of recovery.
    waker: Arc<Notify>,
    /// A pass uses the single connection to each participant, so only one pass runs at a time.
    passing: tokio::sync::Mutex<()>,
}

impl Roster {
    async fn recover(&self) -> Result<usize, Error> {
        let mut pass = RecoveryPass::start(self).await;
        let finished = pass.finish_branches().await;
        pass.prune().await;
        pass.delete_receipts().await;
        pass.failure.map_or(Ok(finished), Err)
    }
}

impl Drop for Roster {
    fn drop(&mut self) {
        self.waker.notify_one();
        self.batch_is_full.notify_one();
    }
}

impl Coordinator {
    /// Starts setting one up. Every copy of a service gives the same `name`, and touches only the
    /// branches that carry it. A name is 1 to 48 ASCII letters, digits, `_`, `-` or `.`.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let coordinator = scopepool::Coordinator::builder("bank").pool("main", &pool).start().await?;
    /// # Ok(()) }
    /// ```
    pub fn builder(name: impl Into<String>) -> Builder {
        Builder {
            name: name.into(),
            members: Vec::new(),
            create_log: true,
            subscribers_have_table: false,
            settles: false,
            interval: Duration::from_secs(10),
        }
    }

    /// Runs recovery now, and returns how many branches it finished. Branches of live commits are
    /// left alone. If a part fails, the rest is still done, and the first failure is returned.
    ///
    /// ```no_run
    /// # async fn example(coordinator: scopepool::Coordinator) -> Result<(), scopepool::Error> {
    /// println!("{} branches were finished", coordinator.recover().await?);
    /// # Ok(()) }
    /// ```
    pub async fn recover(&self) -> Result<usize, Error> {
        self.0.recover().await
    }

    /// Asks the database what became of a commit that was left in doubt. `id` is its [`Error::commit_id`], and any copy
    /// of the service can ask, for 24 hours. The answer is final: a commit that is still on its way can no longer happen.
    ///
    /// It fails with [`Misuse`](crate::ErrorKind::Misuse) for an id that is malformed, too old or not this
    /// coordinator's, and with [`InDoubt`](crate::ErrorKind::InDoubt) if there is no answer within the pool's
    /// `commit_timeout`.
    ///
    /// ```no_run
    /// # async fn example(coordinator: scopepool::Coordinator, error: scopepool::Error) -> Result<(), scopepool::Error> {
    /// if let Some(id) = error.commit_id() {
    ///     let has_committed = coordinator.outcome_of(id).await? == scopepool::manager::Outcome::Commit;
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn outcome_of(&self, id: &str) -> Result<Outcome, Error> {
        self.0.outcome_of(id).await
    }

    /// This coordinator's prepared branches, including those of commits that are under way.
    ///
    /// ```no_run
    /// # async fn example(coordinator: scopepool::Coordinator) -> Result<(), scopepool::Error> {
    /// for branch in coordinator.unfinished().await? {
    ///     println!("{} on {}", branch.id, branch.participant);
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The first failure to reach or to ask a participant.
    pub async fn unfinished(&self) -> Result<Vec<Unfinished>, Error> {
        let mut pass = RecoveryPass::start(&self.0).await;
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
    /// The branch's id on that participant.
    pub id: String,
}

/// A coordinator that is not started yet. See [`Coordinator::builder`].
#[must_use]
pub struct Builder {
    name: String,
    members: Vec<(String, Box<dyn Member>)>,
    create_log: bool,
    subscribers_have_table: bool,
    settles: bool,
    interval: Duration,
}

impl Builder {
    /// Adds a participant. Its name is stored in branch ids, so keep it the same across copies and releases.
    ///
    /// If transactions write through [other credentials](Pool::with_credentials), add that view too,
    /// under another name, unless the pool's own user is a superuser.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let builder = scopepool::Coordinator::builder("bank").pool("eu", &pool);
    /// # Ok(()) }
    /// ```
    pub fn pool<M: TwoPhase>(mut self, name: impl Into<String>, pool: &Pool<M>) -> Self {
        self.members.push((name.into(), Box::new(PoolMember::new(pool))));
        self
    }

    /// Whether to create missing decision tables. Turn it off if your migrations do that. Default on.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let builder = scopepool::Coordinator::builder("bank").pool("eu", &pool).create_tables(false);
    /// # Ok(()) }
    /// ```
    pub fn create_tables(mut self, on: bool) -> Self {
        self.create_log = on;
        self
    }

    /// Says that the subscribers of each PostgreSQL publication `FOR ALL TABLES` have the decision table too. Otherwise
    /// [`start`](Self::start) refuses a database with such a publication, as its first commit would halt them. Default off.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let builder = scopepool::Coordinator::builder("bank").pool("eu", &pool).subscribers_have_table(true);
    /// # Ok(()) }
    /// ```
    pub fn subscribers_have_table(mut self, on: bool) -> Self {
        self.subscribers_have_table = on;
        self
    }

    /// Whether a commit on these pools that has no known result is settled by asking the database, so that it ends as `Ok`
    /// or [`RolledBack`](crate::ErrorKind::RolledBack). [`retry`](crate::Transaction::retry) then also runs again after a
    /// lost connection. Each transaction that writes then writes one more row. Default off.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")]
    /// # async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let coordinator = scopepool::Coordinator::builder("shop").pool("main", &pool).settle_commits(true).start().await?;
    /// # Ok(()) }
    /// ```
    pub fn settle_commits(mut self, on: bool) -> Self {
        self.settles = on;
        self
    }

    /// How often recovery runs and old decisions are deleted. Default 10 s.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let builder = scopepool::Coordinator::builder("bank").recovery_interval(std::time::Duration::from_secs(2));
    /// # Ok(()) }
    /// ```
    pub fn recovery_interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// Checks every participant, runs recovery once, and leaves recovery running in the background.
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")] async fn example(pool: scopepool::PgPool) -> Result<(), scopepool::Error> {
    /// let coordinator = scopepool::Coordinator::builder("bank").pool("main", &pool).start().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Config`](crate::ErrorKind::Config) for a bad name, a pool that already has a coordinator, or a participant
    /// that lacks a setting, the table or a privilege. If a participant cannot be reached, the error is the failure to
    /// connect.
    pub async fn start(self) -> Result<Coordinator, Error> {
        self.validate()?;
        let first = self.members[0].1.pool_id();
        let must_prepare = !self.settles || self.members.iter().any(|(_, member)| member.pool_id() != first);
        let mut members = Vec::new();
        for (name, member) in self.members {
            let enrol = async {
                let held = member.connect(Purpose::Recovery).await?;
                if !self.subscribers_have_table {
                    member.check_unpublished((&held, STEP_LIMIT)).await?;
                }
                if self.create_log {
                    member.create_log((&held, STEP_LIMIT)).await?;
                }
                let participant = member.participant((&held, STEP_LIMIT), must_prepare).await?;
                id::check_name("its identity", &participant.identity).map(|()| participant)
            };
            let participant = enrol
                .await
                .map_err(|error| error.causing(error.kind(), format_args!("participant {name:?}")))?;
            let address = format!("{name}@{}", participant.identity);
            members.push(Enrolled { name, address, participant, member, spent: Default::default() });
        }
        let roster = Arc::new(Roster {
            name: self.name.into(),
            members,
            settles: self.settles,
            must_prepare,
            batch_is_full: Arc::default(),
            waker: Arc::default(),
            passing: Default::default(),
        });
        if let Err(error) = roster.recover().await {
            tracing::warn!(%error, "recovery is incomplete");
        }
        let weak = Arc::downgrade(&roster);
        roster.members.iter().for_each(|enrolled| enrolled.member.register(weak.clone()));
        if self.settles {
            runtime::spawn(settling::keep_deleting(weak.clone(), roster.batch_is_full.clone()));
        }
        runtime::spawn(recovery::keep_recovering(weak, roster.waker.clone(), self.interval));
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
            if self.settles && !member.can_settle() {
                return Err(Error::config(format!(
                    "settle_commits needs the native manager or an adapter, and {name:?} has another manager"
                )));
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
