//! Deadlocks that run through several pools.
//!
//! A set of pools is deadlocked when every connection of each is claimed by an owner that is blocked by a waiter in one
//! of them. No two pools are ever locked at once. Instead each is read twice. Tickets are never reused, so whatever
//! both readings show was true at one moment between them.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use tokio::time::Instant;

use super::Shared;
use crate::Manager;
use crate::pool::connection::owner::{AnyPool, Claim, Owner, OwnerId, PoolId, Waiting, id_of};

impl<M: Manager> AnyPool for Shared<M> {
    fn claims(&self) -> Option<Vec<Claim>> {
        self.state.lock().firm_claims()
    }

    fn waiters(&self, owners: &[OwnerId]) -> Vec<Waiting> {
        self.state.lock().waiting_for(owners, self.id())
    }

    fn hold_back(self: Arc<Self>) -> bool {
        self.update(|state, actions| state.hold_back(usize::MAX, 0, Instant::now(), actions))
    }

    fn fail_with_deadlock(self: Arc<Self>, ticket: u64, pools: usize) {
        self.update(|state, actions| {
            state.fail_with_deadlock(ticket, pools, Instant::now(), actions);
            state.dispatch(None, Instant::now(), actions);
        });
    }
}

/// A pool whose connections are all claimed.
struct Suspect {
    pool: Arc<dyn AnyPool>,
    id: PoolId,
    claims: Vec<Claim>,
}

/// Fails the youngest waiter of a deadlock that `start` is part of, if there is one. That waiter's pool then checks
/// again, in case one failure is not enough.
pub(in crate::pool) fn break_cycle(start: Weak<dyn AnyPool>) {
    let mut suspects = gather(start);
    if suspects.len() < 2 {
        return;
    }
    let owners: Vec<_> = suspects.iter().flat_map(|suspect| &suspect.claims).map(Claim::owner_id).collect();
    let earlier: HashSet<_> = suspects.iter().flat_map(|suspect| suspect.pool.waiters(&owners)).collect();
    suspects.retain(|suspect| {
        let owners = |claims: &[Claim]| claims.iter().map(Claim::owner_id).collect::<Vec<_>>();
        suspect.pool.claims().is_some_and(|claims| owners(&claims) == owners(&suspect.claims))
    });
    let mut waiters: Vec<_> = suspects.iter().flat_map(|suspect| suspect.pool.waiters(&owners)).collect();
    waiters.retain(|waiter| earlier.contains(waiter));
    loop {
        waiters.retain(|waiter| suspects.iter().any(|suspect| suspect.id == waiter.pool));
        let held_up: HashSet<_> = waiters.iter().map(|waiter| waiter.holds_up).collect();
        let before = suspects.len();
        suspects.retain(|suspect| suspect.claims.iter().all(|claim| held_up.contains(&claim.owner_id())));
        if suspects.len() == before {
            break;
        }
    }
    let holders: HashSet<_> =
        suspects.iter().flat_map(|suspect| &suspect.claims).map(Claim::owner_id).collect();
    let culprits = waiters.iter().filter(|waiter| holders.contains(&waiter.holds_up));
    if let Some(youngest) = culprits.max_by_key(|waiter| (waiter.since, waiter.pool, waiter.ticket))
        && let Some(suspect) = suspects.iter().find(|suspect| suspect.id == youngest.pool)
    {
        // It is enough for one pool to hold newcomers back. It must always be the same pool, or each could come to wait
        // for the other.
        let mut pools: Vec<_> = suspects.iter().collect();
        pools.sort_by_key(|suspect| suspect.id);
        _ = pools.iter().any(|suspect| suspect.pool.clone().hold_back());
        suspect.pool.clone().fail_with_deadlock(youngest.ticket, suspects.len());
    }
}

/// Collects the pools that `start` depends on, provided that every holder in them is waiting for some pool. In a pool
/// that is only busy, the search stops at the first working holder, without reading any queue.
fn gather(start: Weak<dyn AnyPool>) -> Vec<Suspect> {
    let (mut suspects, mut seen, mut next) = (Vec::new(), HashSet::new(), vec![start]);
    while let Some(pool) = next.pop() {
        let id = id_of(&pool);
        let Some(pool) = pool.upgrade().filter(|_| seen.insert(id)) else { continue };
        let Some(claims) = pool.claims() else { continue };
        let asked_by =
            |claim: &Claim| Some(Owner::asking(&*claim.owner.upgrade()?)).filter(|pools| !pools.is_empty());
        if let Some(asked) = claims.iter().map(asked_by).collect::<Option<Vec<_>>>() {
            next.extend(asked.into_iter().flatten());
            suspects.push(Suspect { pool, id, claims });
        }
    }
    suspects
}
