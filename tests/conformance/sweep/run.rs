//! Runs a program's steps, and records the result of each.

mod exits;
mod loans;
mod mistakes;

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, MutexGuard};

use conformance::{Failure, Subject};
use futures_util::future::{BoxFuture, join_all};
use futures_util::{FutureExt, TryStreamExt};
use scopepool::{Context, ErrorKind, Propagation, Scope, Transaction, scope};
use tokio::sync::watch;

use crate::fault::{Fault, PATIENCE, Position};
use crate::ledger::{Chain, Claim, Hooks, Ledger, Unit, Write};
use crate::program::{Control, Step, Way};
use crate::site::{Route, Target};

type Ending = Result<(), Failure>;

/// Gives 1 to tenant a, 2 to tenant b, and 3 to the pool's own user.
const OWNED: &str = "SELECT coalesce(sum(column2), 0) AS n FROM owned";

fn for_tenant(tenant: char) -> Scope {
    Scope::new().setting("app.tenant", tenant).setting("role", tenant)
}

pub struct Run {
    target: Target,
    pools: Vec<Arc<dyn Subject>>,
    /// Another pool on the first database, which has `require_setting`.
    strict: Arc<dyn Subject>,
    fault: Option<Fault>,
    /// How many polls have left a future pending that could be dropped, and after which of them it is.
    polls: (AtomicUsize, Option<usize>),
    /// The id of its first row. The others count up from that.
    first_id: i64,
    ledger: Mutex<Ledger>,
    /// A future is to be dropped, and has not been yet.
    pub drop_is_due: watch::Sender<bool>,
}

/// Where in the program a step is.
#[derive(Clone, Default)]
struct Place {
    chain: Chain,
    tenant: Option<char>,
    /// The tenant in whose scope the managed transaction began.
    owner: Option<char>,
    is_managed: bool,
}

/// Which errors may leave a unit's outcome unknown.
#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    /// Only `InDoubt` may. That is the promise for every commit that the pool can see.
    IfSaid,
    /// Like `IfSaid`, but where commits are settled, no error may.
    IfUnsettled,
    /// `InDoubt` may, and so may a lost connection.
    IfLost,
    /// Any error may, as it is the driver's own, on a connection that the pool has lent.
    Always,
}

impl Run {
    pub fn new(
        target: Target,
        pools: &[Arc<dyn Subject>],
        strict: Arc<dyn Subject>,
        position: Option<Position>,
        first_id: i64,
    ) -> Arc<Self> {
        let fault = position.map(|position| position.fault);
        let polls = (0.into(), position.filter(|it| it.fault == Fault::DropAtPoll).map(|it| it.message));
        let (ledger, drop_is_due) = Default::default();
        Arc::new(Self { target, pools: pools.into(), strict, fault, polls, first_id, ledger, drop_is_due })
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap()
    }

    pub async fn all(self: &Arc<Self>, steps: &[Step]) {
        for step in steps {
            self.unless_dropped(self.counting_polls(self.step(step, Place::default()))).await;
        }
    }

    /// Runs work that the fault may drop. If several such futures are nested, the innermost is polled first, and so is
    /// the one that is dropped.
    async fn unless_dropped(&self, work: impl Future) {
        let mut is_due = self.drop_is_due.subscribe();
        tokio::select! {
            biased;
            _ignored = work => {}
            _ = is_due.wait_for(|is_due| *is_due).map(drop) => self.drop_is_due.send_modify(|due| *due = false),
        }
    }

    async fn body(self: &Arc<Self>, steps: &[Step], place: &Place) -> Ending {
        for step in steps {
            self.step(step, place.clone()).await?;
        }
        Ok(())
    }

    fn step<'a>(self: &'a Arc<Self>, step: &'a Step, place: Place) -> BoxFuture<'a, Ending> {
        Box::pin(async move {
            let (db, other) = (&*self.pools[0], &*self.pools[self.pools.len() - 1]);
            let is_mysql = self.target.route == Route::MySql;
            let count = "SELECT count(*) AS n FROM parent";
            let owned = if is_mysql { "SELECT column2 + 0 AS n FROM owned" } else { OWNED };
            match step {
                Step::Write(way) => self.write(db, *way, place).await,
                Step::WriteOther(way) => self.write(other, *way, place).await,
                Step::Read => self.read(&place, place.tenant, db.first(owned)).await,
                Step::ReadBesideLoan => {
                    let read = async {
                        self.read(&place, place.tenant, db.first(owned)).await?;
                        self.read_back(db, &place).await
                    };
                    self.write_around(place.clone(), read).await
                }
                Step::WriteBesideLoan => {
                    self.write_around(place.clone(), self.write(db, Way::Awaited, place)).await
                }
                Step::Loan(habits) => self.loan(*habits, place).await,
                Step::LoanKeptTooLong(habits) => self.loan_kept_too_long(*habits, place).await,
                Step::Cursor(tenant) => {
                    let fetch = async {
                        let handle = db.native().expect("only that has cursors").get().await?;
                        let mut cursor = for_tenant(*tenant).run(handle.cursor(OWNED, &[], 1)).await?;
                        Ok(cursor.next_batch().await?.expect("a sum has a row")[0].get(0))
                    };
                    self.read(&place, Some(*tenant), fetch).await
                }
                Step::ReadOutside(exit) => self.read_outside(*exit, place).await,
                Step::ReadOther => self.statement(&place, other.first(count)).await,
                Step::ReadOnly => {
                    self.statement(&place, db.read_only().first(count)).await?;
                    self.read_back(&*db.read_only(), &place).await
                }
                Step::Peek => self.statement(&place, db.stream("SELECT n FROM numbers").try_next()).await,
                Step::SetState => {
                    let set = if is_mysql { "SET @state = 'left'" } else { "SET app.state = 'left'" };
                    self.statement(&place, async { db.get().await?.execute_text(set).await }).await
                }
                Step::Violate => self.statement(&place, db.execute("INSERT INTO w (id) VALUES (-1)")).await,
                Step::ViolateLate => self.statement(&place, db.execute("INSERT INTO child VALUES (1)")).await,
                Step::Fail => Err(Failure::own()),
                Step::AfterHooks => self.add_after_hooks(place),
                Step::BeforeCommit => {
                    let run = self.clone();
                    let hook = async move { run.write(&*run.pools[0], Way::Queued, place).await };
                    let convert = |failure: Failure| scopepool::Error::other(failure.message);
                    Ok(Context::current().before_commit(hook.map(move |result| result.map_err(convert)))?)
                }
                Step::Try(step) if self.fault == Some(Fault::DropStep) => {
                    self.unless_dropped(self.step(step, place)).map(Ok).await
                }
                Step::Try(step) => self.counting_polls(self.step(step, place)).map(Ok).await,
                Step::Stray(verb) => self.stray(*verb, place).await,
                Step::Forgetful(control, kind, steps) => self.forgetful(*control, *kind, steps, place).await,
                Step::Join(steps) => join_all(steps.iter().map(|step| self.step(step, place.clone())))
                    .await
                    .into_iter()
                    .collect(),
                Step::Transaction(steps) => self.transaction(Propagation::Required, None, steps, place).await,
                Step::Nested(steps) => self.transaction(Propagation::Nested, None, steps, place).await,
                Step::RequiresNew(steps) => {
                    let place = Place { tenant: place.tenant, ..Place::default() };
                    self.transaction(Propagation::RequiresNew, None, steps, place).await
                }
                Step::TenantTransaction(tenant, steps) => {
                    let place = Place { tenant: Some(*tenant), ..Place::default() };
                    self.transaction(Propagation::RequiresNew, Some(*tenant), steps, place).await
                }
                Step::Scope(steps) => scope(self.body(steps, &place)).await,
                Step::Tenant(tenant, steps) => {
                    for_tenant(*tenant).run(self.body(steps, &Place { tenant: Some(*tenant), ..place })).await
                }
                Step::Local(control, steps) => Scope::new().run(self.local(*control, steps, place)).await,
            }
        })
    }

    /// Adds a unit inside `place`, and moves `place` into that unit.
    fn open(&self, name: String, claim: Claim, place: &mut Place) -> usize {
        let units = &mut self.ledger().units;
        place.chain.push(units.len());
        units.push(Unit { name, claim, result: None });
        units.len() - 1
    }

    /// From here on, a unit whose future is dropped may still commit.
    fn starts_to_commit(&self, unit: usize) {
        self.ledger().units[unit].claim = Claim::Unknown;
    }

    fn close(&self, unit: usize, result: Ending, doubt: Doubt) -> Ending {
        let is_lost = self.fault.is_some_and(Fault::loses_a_link);
        // A borrower that the pool cannot see may have committed without a word, which no receipt would show.
        let has_escaped = |failure: &Failure| {
            ["on a lent connection", "on sqlx's own connection", "has not seen all"]
                .iter()
                .any(|words| failure.message.contains(words))
        };
        let is_in_doubt =
            result.as_ref().is_err_and(|it| it.kind == Some(ErrorKind::InDoubt) && !has_escaped(it));
        self.ledger()
            .unsettled
            .extend((is_in_doubt && self.target.settles && doubt == Doubt::IfUnsettled).then_some(unit));
        let unit = &mut self.ledger().units[unit];
        unit.result = Some(format!("{result:?}"));
        unit.claim = match &result {
            Ok(()) => Claim::Kept,
            Err(Failure { kind: Some(ErrorKind::InDoubt), .. }) => Claim::Unknown,
            Err(_) if doubt == Doubt::Always || doubt == Doubt::IfLost && is_lost => Claim::Unknown,
            Err(_) => Claim::Undone,
        };
        // The body around it fails with an error of its own, which says nothing of that body's outcome.
        result.map_err(|failure| Failure { kind: None, ..failure })
    }

    /// Gives up on work that no transaction's timeout covers, as a caller with a deadline would. `None` if so.
    async fn in_time<T>(
        &self,
        place: &Place,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Option<Ending> {
        let result = match self.fault {
            Some(Fault::Silence) if !place.is_managed => tokio::time::timeout(PATIENCE, work).await.ok()?,
            _ => work.await,
        };
        self.ledger().has_refusal |= result.as_ref().is_err_and(|it| it.kind == Some(ErrorKind::Misuse));
        Some(result.map(drop))
    }

    /// Runs a statement that stores no row.
    async fn statement<T>(&self, place: &Place, work: impl Future<Output = Result<T, Failure>>) -> Ending {
        let unit = self.open("a statement".into(), Claim::Unknown, &mut place.clone());
        self.close(unit, self.in_time(place, work).await.ok_or_else(Failure::own)?, Doubt::Always)
    }

    /// Runs a query of [`OWNED`], which must see only the rows of `tenant`.
    async fn read(
        &self,
        place: &Place,
        tenant: Option<char>,
        query: impl Future<Output = Result<i64, Failure>>,
    ) -> Ending {
        self.statement(place, async { query.await.inspect(|sum| self.check_sum(tenant, *sum)) }).await
    }

    fn check_sum(&self, tenant: Option<char>, sum: i64) {
        let expected = tenant.map_or(3, |tenant| if tenant == 'a' { 1 } else { 2 });
        self.ledger().misreads.extend((sum != expected).then(|| format!("{tenant:?} read {sum}")));
    }

    /// Reads the latest row that the managed transaction has written, which must be there.
    async fn read_back(&self, db: &dyn Subject, place: &Place) -> Ending {
        let Some(id) = self.ledger().latest_in(&place.chain).filter(|_| place.is_managed) else {
            return Ok(());
        };
        let count = db.first(&format!("SELECT count(*) AS n FROM w WHERE id = {id}"));
        let check =
            |count: &i64| self.ledger().misreads.extend((*count != 1).then(|| format!("missed row {id}")));
        self.statement(place, async { count.await.inspect(check) }).await
    }

    /// Adds a write inside `place`, and moves `place` into it. Returns the write's unit, and its row's id.
    fn open_write(&self, db: &dyn Subject, way: Way, place: &mut Place) -> (usize, i64) {
        let unit = self.open(format!("Write({way:?})"), Claim::Unknown, place);
        let id = self.first_id + self.ledger().writes.len() as i64;
        let tenant = if way == Way::Trigger && place.is_managed { place.owner } else { place.tenant };
        let label = tenant.map(|tenant| format!("{tenant}{tenant}")).unwrap_or_default();
        let can_be_read_back = way != Way::Trigger && std::ptr::addr_eq(db, &*self.pools[0]);
        self.ledger().writes.push(Write { id, chain: place.chain.clone(), label, can_be_read_back });
        (unit, id)
    }

    /// Writes in a transaction that the library begins, and runs `beside` before that commits.
    async fn write_around(&self, mut place: Place, beside: impl Future<Output = Ending> + Send) -> Ending {
        let db = &*self.pools[0];
        let (unit, id) = self.open_write(db, Way::OwnTransaction, &mut place);
        let insert = format!("INSERT INTO w (id) VALUES ({id})");
        let work = db.own_transaction_around(&insert, beside.map(drop).boxed());
        let result = self.in_time(&place, work).await.ok_or_else(Failure::own)?;
        self.close(unit, result, Doubt::IfUnsettled)
    }

    async fn write(&self, db: &dyn Subject, way: Way, mut place: Place) -> Ending {
        let (unit, id) = self.open_write(db, way, &mut place);
        let (insert, call) = (format!("INSERT INTO w (id) VALUES ({id})"), format!("SELECT put({id}) AS n"));
        let with_parameter = match self.target.route {
            Route::MySql => "INSERT INTO w (id) VALUES (?)",
            _ => "INSERT INTO w (id) VALUES ($1)",
        };
        let lends = |by_sqlx: bool| if by_sqlx { Doubt::Always } else { Doubt::IfLost };
        let (work, doubt) = match way {
            Way::Awaited => (db.execute_with(with_parameter, id), Doubt::IfLost),
            Way::Queued => (db.queue(with_parameter, id), Doubt::IfLost),
            Way::Text => (db.execute_text(&insert), Doubt::IfLost),
            Way::Texts => (db.execute_text(&format!("SELECT 1; {insert}")), Doubt::IfLost),
            // In a scope of its own, which rolls back what a failure leaves open.
            Way::TextThatCommits => {
                (scope(db.execute_text(&format!("BEGIN; {insert}; COMMIT"))).boxed(), Doubt::IfSaid)
            }
            Way::Function => (db.first(&call).map(|row| row.map(drop)).boxed(), Doubt::IfLost),
            Way::Stream => (db.numbers(&call).map(|rows| rows.map(drop)).boxed(), Doubt::IfLost),
            Way::Copy => {
                (db.copy_in("COPY w (id) FROM STDIN", format!("{id}\n")), lends(db.native().is_none()))
            }
            Way::Procedure => {
                (db.execute(&format!("DO $$ BEGIN CALL commit_and_put({id}); END $$")), Doubt::IfLost)
            }
            Way::Trigger => (db.queue("INSERT INTO due VALUES ($1)", id), Doubt::IfLost),
            Way::Lent => (db.execute_lent(&insert), Doubt::Always),
            Way::OwnTransaction => (db.own_transaction(&insert, true), Doubt::IfUnsettled),
        };
        self.close(unit, self.in_time(&place, work).await.ok_or_else(Failure::own)?, doubt)
    }

    async fn transaction(
        self: &Arc<Self>,
        propagation: Propagation,
        tenant: Option<char>,
        steps: &[Step],
        mut place: Place,
    ) -> Ending {
        let mut options = Transaction::new().propagation(propagation);
        if let Some(tenant) = tenant {
            options = options.setting("app.tenant", tenant).setting("role", tenant);
        }
        if !std::mem::replace(&mut place.is_managed, true) {
            place.owner = place.tenant;
            if matches!(self.fault, Some(Fault::Silence | Fault::Delay)) {
                options = options.timeout(PATIENCE);
            }
        }
        let unit = self.open(format!("{propagation:?}"), Claim::Undone, &mut place);
        let body = async { self.body(steps, &place).await.inspect(|()| self.starts_to_commit(unit)) };
        self.close(unit, options.run(body).await, Doubt::IfUnsettled)
    }

    async fn local(self: &Arc<Self>, control: Control, steps: &[Step], mut place: Place) -> Ending {
        let (db, by_sql) = (&*self.pools[0], control == Control::BySql);
        self.statement(&place, if by_sql { db.execute_text("BEGIN") } else { db.begin_local() }).await?;
        let unit = self.open(format!("Local({control:?})"), Claim::Undone, &mut place);
        self.body(steps, &place).await?;
        self.starts_to_commit(unit);
        let commit = if by_sql { db.execute("COMMIT") } else { db.commit_local() };
        self.close(
            unit,
            self.in_time(&place, commit).await.ok_or_else(Failure::own)?,
            if by_sql { Doubt::IfSaid } else { Doubt::IfUnsettled },
        )
    }

    fn add_after_hooks(self: &Arc<Self>, place: Place) -> Ending {
        let (context, number) = (Context::current(), self.ledger().hooks.len());
        let (first, second) = (self.clone(), self.clone());
        context.after_commit(async move { first.ledger().hooks[number].after_commit += 1 })?;
        context.after_rollback(async move { second.ledger().hooks[number].after_rollback += 1 })?;
        self.ledger().hooks.push(Hooks { chain: place.chain, ..Hooks::default() });
        Ok(())
    }
}
