//! Pipelined sharing: single operations from many tasks on a few connections at once.
//!
//! A lane is a connection that only its passengers keep checked out, so it returns to the pool the
//! moment the last one is done.

use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use tokio::time::Instant;

use super::Shared;
use super::checkout::Checkout;
use crate::manager::Properties;
use crate::pool::connection::owner::Site;
use crate::runtime::{Task, deadline, until};
use crate::{Credentials, Error, Manager};

pub(in crate::pool) struct Lane<M: Manager> {
    /// Weak, because the lanes live in the pool that the checkout refers to.
    checkout: Weak<Checkout<M>>,
    credentials: Option<Credentials>,
    properties: Properties,
    depth: usize,
    boarded: usize,
    last_reply: Instant,
    /// It is unfit or stale, and only drains.
    retired: bool,
}

/// One operation's place on a lane.
pub(crate) struct Seat<M: Manager>(pub Arc<Checkout<M>>);

impl<M: Manager> Shared<M> {
    pub async fn board(
        self: &Arc<Self>,
        credentials: &Option<Credentials>,
        properties: Properties,
        site: Site,
    ) -> Result<Seat<M>, Error> {
        if let Some(seat) = self.find_seat(credentials, properties, false) {
            return Ok(seat);
        }
        let open = async {
            let found = || self.find_seat(credentials, properties, true).map(Ok);
            let open = || self.clone().open_lane(credentials.clone(), properties, site).boxed();
            loop {
                // It may have finished the lane of a parked request, which asked for another kind.
                let seat = self.opening_lane.run(found, open).await?;
                if seat.0.credentials() == credentials && seat.0.has_properties(properties) {
                    return Ok(seat);
                }
            }
        };
        let seat = Box::pin(until(deadline(self.settings.wait.limit()), open)).await;
        seat.unwrap_or_else(|| {
            let timeout = self.state.lock().timed_out(Task::current(), Instant::now());
            Err(self.counted(timeout))
        })
    }

    /// A seat on the least loaded lane, or `None` if the request should open another.
    fn find_seat(
        self: &Arc<Self>,
        credentials: &Option<Credentials>,
        properties: Properties,
        is_opening: bool,
    ) -> Option<Seat<M>> {
        let (settings, now) = (&self.settings, Instant::now());
        let someone_is_opening = !is_opening && self.opening_lane.is_wanted();
        let (others_wait, spare) = {
            let state = self.state.lock();
            (state.waiting_at_limit() > usize::from(someone_is_opening), state.has_spare())
        };
        loop {
            let mut lanes = self.lanes.lock();
            // While others wait, a lane carries one load and then goes back, so both make progress.
            let takes_work = |lane: &&mut Lane<M>| {
                !lane.retired
                    && lane.credentials == *credentials
                    && lane.properties == properties
                    && (if others_wait { lane.boarded } else { lane.depth }) < settings.pipeline_depth
                    && now.saturating_duration_since(lane.last_reply) < settings.pipeline_stall
            };
            let mut usable = 0;
            let lane =
                lanes.iter_mut().filter(takes_work).inspect(|_| usable += 1).min_by_key(|lane| lane.depth)?;
            if usable < settings.pipeline_connections && spare && !someone_is_opening {
                return None;
            }
            lane.depth += 1;
            lane.boarded += 1;
            let seat = Seat(lane.checkout.upgrade().expect("a listed lane has a passenger"));
            drop(lanes);
            if seat.0.is_fit() {
                return Some(seat);
            }
            seat.with_lane(|lanes, index| lanes[index].retired = true);
        }
    }

    async fn open_lane(
        self: Arc<Self>,
        credentials: Option<Credentials>,
        properties: Properties,
        site: Site,
    ) -> Result<Seat<M>, Error> {
        let checkout = self.acquire(&credentials, site, None).await?;
        if !checkout.has_properties(properties) {
            let _using = checkout.clone().start_use()?;
            checkout.configure(properties).await.inspect_err(|error| checkout.report(error))?;
        }
        self.lanes.lock().push(Lane {
            checkout: Arc::downgrade(&checkout),
            credentials,
            properties,
            depth: 1,
            boarded: 1,
            last_reply: Instant::now(),
            retired: false,
        });
        Ok(Seat(checkout))
    }
}

impl<M: Manager> Seat<M> {
    fn with_lane(&self, change: impl FnOnce(&mut Vec<Lane<M>>, usize)) {
        let mut lanes = self.0.pool.lanes.lock();
        if let Some(index) = lanes.iter().position(|lane| lane.checkout.as_ptr() == Arc::as_ptr(&self.0)) {
            change(&mut lanes, index);
        }
    }
}

impl<M: Manager> Drop for Seat<M> {
    fn drop(&mut self) {
        let now = Instant::now();
        self.with_lane(|lanes, index| {
            lanes[index].depth -= 1;
            lanes[index].last_reply = now;
            if lanes[index].depth == 0 {
                lanes.swap_remove(index);
            }
        });
    }
}
