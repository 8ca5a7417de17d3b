//! One run of one program on new pools, with at most one fault.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use conformance::{Requires, Setup, Subject};
use harness::tripwire::{Counted, Tripwire};
use scopepool::Coordinator;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};

use crate::fault::{Fault, PATIENCE, Position};
use crate::ledger::{Claim, Complaint, Verdict};
use crate::program::{Program, Step};
use crate::run::Run;
use crate::site::{Lane, Route};

/// More ids than any run needs.
const IDS: i64 = 100;

/// Limits the runs that are at work, so that their deadlines do not pass while they wait for a processor.
static AT_WORK: Semaphore = Semaphore::const_new(4);

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Trial {
    pub position: Option<Position>,
    pub program: Program,
}

pub struct Report {
    pub verdict: Verdict,
    /// What was sent to each database.
    pub messages: Vec<Vec<Counted>>,
    /// How often a future that could have been dropped was left pending.
    pub polls: usize,
    /// False if the run never came to its position.
    pub had_its_fault: bool,
    pub outcomes: Vec<Claim>,
}

struct Stage<'a, 'b> {
    lane: &'a mut Lane<'b>,
    trial: &'a Trial,
    relays: Vec<Tripwire>,
    pools: Vec<Arc<dyn Subject>>,
    strict: Arc<dyn Subject>,
    /// Notified when the run starts to wait for a deadline, so that it releases its permit of `AT_WORK`.
    is_waiting: &'a Notify,
    report: Report,
    /// What is being waited for, to be named if it never comes.
    awaited: &'static str,
}

fn fresh_ids() -> i64 {
    static NEXT: AtomicI64 = AtomicI64::new(0);
    NEXT.fetch_add(IDS, Relaxed)
}

async fn until(mut is_so: impl AsyncFnMut() -> bool) {
    while !is_so().await {
        sleep(Duration::from_millis(1)).await;
    }
}

impl Trial {
    fn fault(&self) -> Option<Fault> {
        self.position.map(|position| position.fault)
    }

    /// A run that takes longer than `limit` counts as a hang.
    pub async fn run(&self, lane: &mut Lane<'_>, limit: Duration) -> Report {
        let (turn, target) = (AT_WORK.acquire().await.ok(), lane.site.target);
        let has_two = self.program.has(|step| matches!(step, Step::WriteOther(_) | Step::ReadOther));
        let setup = Setup {
            patience: self.fault().filter(|fault| fault.needs_deadlines()).map(|_| PATIENCE),
            // The database can always be reached, so this need only be long enough for a busy machine.
            commit_timeout: target.settles.then_some(Duration::from_secs(8)),
            statement_timeout: (self.fault() == Some(Fault::Unanswered)).then_some(PATIENCE),
            lend_timeout: self
                .program
                .has(|step| matches!(step, Step::ReadBesideLoan | Step::WriteBesideLoan))
                .then_some(PATIENCE),
            ..Setup::of(8)
        };
        let (mut relays, mut pools) = (Vec::new(), Vec::new());
        for database in 0..=usize::from(has_two) {
            let relay = Tripwire::to(target.protocol(), lane.site.port()).await;
            let url = lane.url(database, relay.port(), self.fault());
            pools.push(target.library.open_with(target.engine(), &[&url], setup));
            relays.push(relay);
        }
        let url = lane.url(0, relays[0].port(), self.fault());
        let requires = Requires::Setting("app.tenant");
        let strict = target.library.open_with(target.engine(), &[&url], Setup { requires, ..setup });
        let report = Report {
            verdict: Ok(()),
            messages: Vec::new(),
            polls: 0,
            had_its_fault: false,
            outcomes: Vec::new(),
        };
        let is_waiting = &Notify::new();
        let mut stage =
            Stage { lane, trial: self, relays, pools, strict, is_waiting, report, awaited: "the set-up" };
        // A run that is still going after a second is waiting too, if only for its hang to be noticed.
        let give_way = async {
            drop((timeout(Duration::from_secs(1), is_waiting.notified()).await, turn));
            std::future::pending().await
        };
        let verdict = tokio::select! {
            verdict = timeout(limit, stage.perform()) => verdict,
            never = give_way => never,
        };
        let hang = |_| Err((Complaint::Hang, format!("{} did not end", stage.awaited)));
        stage.report.verdict = verdict.unwrap_or_else(hang);
        stage.stop_counting();
        futures_util::future::join_all(stage.pools.iter().map(|pool| pool.drain(Duration::ZERO))).await;
        stage.report
    }
}

impl Stage<'_, '_> {
    async fn perform(&mut self) -> Verdict {
        let (Trial { position, program }, target) = (self.trial, self.lane.site.target);
        let coordinator = self.coordinator().await;
        if program.warm {
            Run::new(target, &self.pools, self.strict.clone(), None, fresh_ids()).all(&program.steps).await;
            self.pools_are_idle().await;
        }
        for (database, relay) in self.relays.iter().enumerate() {
            let here = position.filter(|position| position.database == database);
            relay.arm(here.and_then(|it| Some((it.message, it.fault.trip(it.message)?))));
        }
        let first_id = fresh_ids();
        let run = Run::new(target, &self.pools, self.strict.clone(), *position, first_id);
        self.run_with_its_fault(&run).await;
        self.stop_counting();
        self.report.polls = run.polls();
        self.report.had_its_fault |=
            position.is_some_and(|it| it.fault == Fault::DropAtPoll && it.message < run.polls());

        if let Some(coordinator) = &coordinator {
            self.awaited = "recovery";
            let is_finished = async || coordinator.unfinished().await.is_ok_and(|left| left.is_empty());
            until(async || is_finished().await || coordinator.recover().await.is_ok() && is_finished().await)
                .await;
        }
        self.awaited = "the next borrower";
        for database in 0..self.pools.len() {
            self.next_borrower_is_clean(database).await?;
        }
        let rows = self.lane.rows(self.pools.len(), first_id..first_id + IDS).await;
        let ledger = run.ledger();
        self.report.outcomes = ledger.outcomes().collect();
        let fails = |step: &Step| {
            matches!(step, Step::Fail | Step::Violate | Step::ViolateLate | Step::Forgetful(..))
        };
        if position.is_none() && !program.has(fails) {
            ledger.all_is_kept()?;
        }
        ledger.judge(&rows)
    }

    async fn coordinator(&self) -> Option<Coordinator> {
        let target = self.lane.site.target;
        if !target.settles && !self.trial.program.has(|step| matches!(step, Step::WriteOther(_))) {
            return None;
        }

        loop {
            let builder = Coordinator::builder(format!("lane{}", self.lane.number))
                .create_tables(target.route == Route::MySql)
                .settle_commits(target.settles);
            let pools = self.pools.iter().zip(["first", "second"]);
            match pools.fold(builder, |builder, (pool, name)| pool.core().join(builder, name)).start().await {
                // On a busy machine, the short timeouts of some faults can hit the set-up.
                Err(_) if self.trial.position.is_some() => {}
                started => return Some(started.unwrap()),
            }
        }
    }

    async fn pools_are_idle(&self) {
        until(async || self.pools.iter().all(|pool| pool.status().in_use == 0)).await
    }

    fn stop_counting(&mut self) {
        if self.report.messages.is_empty() {
            self.report.messages = self.relays.iter().map(Tripwire::disarm).collect();
            self.report.had_its_fault = self.relays.iter().any(Tripwire::has_tripped);
        }
    }

    /// Ends when the program has, its connections are back, and the server has all that it will ever get.
    async fn run_with_its_fault(&mut self, run: &Arc<Run>) {
        let Self { lane, trial, relays, pools, is_waiting, awaited, .. } = self;
        let program = async {
            *awaited = "the program";
            run.all(&trial.program.steps).await;
            *awaited = "the return of the connections";
            until(async || {
                // A drop that comes after the program's end finds nothing to drop.
                run.drop_is_due.send_replace(false);
                pools.iter().all(|pool| pool.status().in_use == 0)
            })
            .await
        };
        let Some(Position { fault, database, .. }) = trial.position else { return program.await };
        let relay = &relays[database];
        let make_fault = async {
            let session = relay.tripped().await;
            if fault.needs_deadlines() || fault == Fault::Stall {
                is_waiting.notify_one();
            }
            match fault {
                Fault::Terminate => lane.terminate(database, session).await,
                Fault::Delay => sleep(PATIENCE * 5 / 4).await,
                Fault::DropCaller | Fault::DropStep => {
                    run.drop_is_due.send_replace(true);
                    run.drop_is_due.subscribe().wait_for(|is_due| !is_due).await.unwrap();
                }
                _ => return,
            }
            relay.resume();
        };
        let mut make_fault = std::pin::pin!(futures_util::FutureExt::fuse(make_fault));
        let mut program = std::pin::pin!(program);
        tokio::select! {
            () = &mut program => {}
            () = &mut make_fault => program.await,
        }
        if relay.has_tripped() {
            if fault == Fault::Terminate && !futures_util::future::FusedFuture::is_terminated(&make_fault) {
                make_fault.await;
            }
            relay.resume();
            if fault.closes_its_link() {
                relay.link_closed().await;
            }
        }
    }

    /// Every connection of the pool must store a lone write at once, with nothing of the program in force.
    async fn next_borrower_is_clean(&mut self, database: usize) -> Verdict {
        // The native manager does not wait for a reset on return. If that fails, the statement behind it fails unsent.
        let is_at_a_reset = self.lane.site.target.is_native()
            && self.trial.position.is_some_and(|position| {
                let sent = &self.report.messages[position.database];
                let nearby = sent.iter().skip(position.message.saturating_sub(4)).take(6);
                nearby.into_iter().any(|message| message.summary.contains("RESET ALL"))
            });
        let may_be_hit = is_at_a_reset
            || self.trial.fault().is_some_and(|fault| fault.can_spread(self.lane.site.target.route));
        let mut attempts = if may_be_hit { 5 } else { 1 };
        loop {
            let (pool, id) = (&self.pools[database], fresh_ids());
            let count = pool.status().size.max(1);
            let result = pool.execute_on_each(count, &self.lane.probe(id)).await;
            let rows = self.lane.rows(database + 1, id..id + 1).await;
            attempts -= 1;
            match result {
                Ok(()) if rows == vec![(id, String::new()); count] => return Ok(()),
                Err(_) if attempts > 0 => self.pools_are_idle().await,
                _ => {
                    let found =
                        format!("writing on {count} connections gave {result:?}, and stored {rows:?}");
                    return Err((Complaint::NextBorrowerIsNotClean, found));
                }
            }
        }
    }
}
