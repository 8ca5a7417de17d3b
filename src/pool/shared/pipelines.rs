//! Pipelined sharing: single operations from many tasks on a few connections at once.
//!
//! A pipeline is a connection that only its operations keep checked out, so it returns to the pool the
//! moment the last one is done.

use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use tokio::time::Instant;

use super::Shared;
use super::any_checkout::AnyCheckout;
use super::checkout::Checkout;
use crate::manager::Properties;
use crate::pool::connection::owner::AcquireOptions;
use crate::runtime::{CallSite, Task, deadline, until};
use crate::{Credentials, Error, Manager};

pub(in crate::pool) struct Pipeline<M: Manager> {
    /// Weak, because the pipelines live in the pool that the checkout refers to.
    checkout: Weak<Checkout<M>>,
    credentials: Option<Credentials>,
    properties: Properties,
    depth: usize,
    taken: usize,
    last_reply: Instant,
    /// The connection is unfit or stale, so it finishes its operations and takes no more.
    retired: bool,
}

/// One operation's share of a pipeline.
pub(crate) struct PipelineUse<M: Manager>(pub Arc<Checkout<M>>);

impl<M: Manager> Shared<M> {
    pub async fn join_pipeline(
        self: &Arc<Self>,
        credentials: &Option<Credentials>,
        properties: Properties,
        call_site: CallSite,
        was_let_in: bool,
    ) -> Result<PipelineUse<M>, Error> {
        self.update(|state, actions| self.note_runtime(state, Instant::now(), actions));
        if let Some(share) = self.find_pipeline(credentials, properties, false) {
            return Ok(share);
        }
        let _pass = (!was_let_in).then(|| self.let_in()).transpose()?;
        let open = async {
            let found = || self.find_pipeline(credentials, properties, true).map(Ok);
            let open = || self.clone().open_pipeline(credentials.clone(), properties, call_site).boxed();
            loop {
                // This request may have finished opening a pipeline for one that is no longer being polled, and that
                // wanted other credentials or properties.
                let share = self.opening_pipeline.run(found, open).await?;
                if share.0.credentials() == credentials && share.0.has_properties(properties) {
                    return Ok(share);
                }
            }
        };
        let share = until(deadline(self.settings.wait.limit()), open).await;
        share.unwrap_or_else(|| {
            let timeout = self.state.lock().timed_out(Task::current(), Instant::now());
            Err(self.counted(timeout))
        })
    }

    /// A share of the least loaded pipeline, or `None` if the request should open another.
    fn find_pipeline(
        self: &Arc<Self>,
        credentials: &Option<Credentials>,
        properties: Properties,
        is_opening: bool,
    ) -> Option<PipelineUse<M>> {
        let (settings, now) = (&self.settings, Instant::now());
        let someone_is_opening = !is_opening && self.opening_pipeline.is_wanted();
        let (others_wait, spare) = {
            let state = self.state.lock();
            (state.waiting_at_limit() > usize::from(someone_is_opening), state.has_spare())
        };
        loop {
            let mut pipelines = self.pipelines.lock();
            // While other requests wait for the pool, a pipeline takes one batch of operations and then returns, so
            // that both kinds of work make progress.
            let takes_work = |pipeline: &&mut Pipeline<M>| {
                !pipeline.retired
                    && pipeline.credentials == *credentials
                    && pipeline.properties == properties
                    && (if others_wait { pipeline.taken } else { pipeline.depth }) < settings.pipeline_depth
                    && now.saturating_duration_since(pipeline.last_reply) < settings.pipeline_stall
            };
            let mut usable = 0;
            let pipeline = pipelines
                .iter_mut()
                .filter(takes_work)
                .inspect(|_| usable += 1)
                .min_by_key(|pipeline| pipeline.depth)?;
            if usable < settings.pipeline_connections && spare && !someone_is_opening {
                return None;
            }
            pipeline.depth += 1;
            pipeline.taken += 1;
            let share = PipelineUse(pipeline.checkout.upgrade().expect("a listed pipeline has an operation"));
            drop(pipelines);
            if share.0.is_reusable() {
                return Some(share);
            }
            share.with_pipeline(|pipelines, index| pipelines[index].retired = true);
        }
    }

    async fn open_pipeline(
        self: Arc<Self>,
        credentials: Option<Credentials>,
        properties: Properties,
        call_site: CallSite,
    ) -> Result<PipelineUse<M>, Error> {
        let checkout = self
            .acquire(
                &credentials,
                call_site,
                Some(&AcquireOptions { was_let_in: true, ..AcquireOptions::default() }),
            )
            .await?;
        if !checkout.has_properties(properties) {
            let _using = checkout.clone().start_use()?;
            checkout.configure(properties).await.inspect_err(|error| checkout.report(error))?;
        }
        self.pipelines.lock().push(Pipeline {
            checkout: Arc::downgrade(&checkout),
            credentials,
            properties,
            depth: 1,
            taken: 1,
            last_reply: Instant::now(),
            retired: false,
        });
        Ok(PipelineUse(checkout))
    }
}

impl<M: Manager> PipelineUse<M> {
    fn with_pipeline(&self, change: impl FnOnce(&mut Vec<Pipeline<M>>, usize)) {
        let mut pipelines = self.0.pool.pipelines.lock();
        if let Some(index) =
            pipelines.iter().position(|pipeline| pipeline.checkout.as_ptr() == Arc::as_ptr(&self.0))
        {
            change(&mut pipelines, index);
        }
    }
}

impl<M: Manager> Drop for PipelineUse<M> {
    fn drop(&mut self) {
        let now = Instant::now();
        self.with_pipeline(|pipelines, index| {
            pipelines[index].depth -= 1;
            pipelines[index].last_reply = now;
            if pipelines[index].depth == 0 {
                pipelines.swap_remove(index);
            }
        });
    }
}
