//! Requests that write and read while replicas are paused, restarted, promoted and pointed elsewhere.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use conformance::{Alias, Bench, Engine, Failure, Node, Setup, Subject, eventually, outside};
use scopepool::{Scope, Transaction, scope};

use super::ms;

#[derive(Clone, Copy, Debug)]
enum Event {
    Pause,
    Restart,
    /// A replica is promoted, and the other is pointed at it.
    Switch,
    /// A replica is promoted, and for a while the other goes on following the old primary, which runs ahead.
    Split,
}

/// The primary and then two replicas. Each role has a name, which the pools connect to.
struct Cluster {
    nodes: [Node; 3],
    names: [Alias; 3],
}

#[derive(Default)]
struct Traffic {
    next_id: AtomicI64,
    served: AtomicI64,
    is_over: AtomicBool,
}

impl Traffic {
    /// Waits until requests have met the cluster as it is now.
    async fn passes(&self) {
        let before = self.served.load(SeqCst);
        eventually(async || self.served.load(SeqCst) > before + 12).await;
    }

    /// Returns the ids that a request has written and then failed to see. Errors are no misses.
    async fn run(&self, db: &dyn Subject) -> Vec<i64> {
        let (view, mut misses) = (db.read_only(), Vec::new());
        while !self.is_over.load(SeqCst) {
            let id = self.next_id.fetch_add(1, SeqCst);
            let count = format!("SELECT count(*) AS n FROM t WHERE id = {id}");
            let mut note = |seen: i64| misses.extend((seen == 0).then_some(id));
            let request = async {
                db.insert(id).await?;
                note(view.first(&count).await?);
                note(Transaction::new().read_only(true).run(db.first(&count)).await?);
                db.core().write_token().await
            };
            if let Ok(Some(token)) = scope(request).await {
                let next = Scope::new()
                    .read_after(token.to_string().parse::<scopepool::pool::WriteToken>().unwrap());
                next.run(view.first(&count)).await.into_iter().for_each(note);
                self.served.fetch_add(1, SeqCst);
            }
            tokio::time::sleep(ms(5)).await;
        }
        misses
    }
}

impl Cluster {
    async fn start(engine: Engine) -> Self {
        let primary = Node::primary(engine);
        let (first, second) = (primary.replica().await, primary.replica().await);
        let names =
            [Alias::to(primary.port()).await, Alias::to(first.port()).await, Alias::to(second.port()).await];
        Self { nodes: [primary, first, second], names }
    }

    /// Applies `event` to one replica, and then makes the cluster healthy again.
    async fn suffer(&mut self, event: Event, chosen: usize, traffic: &Traffic) {
        match event {
            Event::Pause => {
                self.nodes[chosen].pause(true).await;
                traffic.passes().await;
                self.nodes[chosen].pause(false).await;
            }
            Event::Restart => self.nodes[chosen].restart().await,
            Event::Switch | Event::Split => self.fail_over(event, chosen, traffic).await,
        }
        traffic.passes().await;
    }

    async fn fail_over(&mut self, event: Event, chosen: usize, traffic: &Traffic) {
        let (other, is_postgres) = (3 - chosen, matches!(self.nodes[0], Node::Postgres(_)));
        self.stop_writing().await;
        if is_postgres && matches!(event, Event::Switch) {
            self.nodes[0].postgres().stop();
        }
        self.nodes.swap(0, chosen);
        self.nodes[0].promote().await;
        let start = self.nodes[0].end_of_log().await;
        if matches!(event, Event::Split) {
            self.nodes[chosen].run_ahead().await;
            self.nodes[other].reach(&self.nodes[chosen].end_of_log().await).await;
        }
        self.names[0].move_to(self.nodes[0].port());
        traffic.passes().await;
        for index in [other, chosen] {
            // A PostgreSQL that has gone past the promotion cannot follow, and is made anew.
            if is_postgres && (index == chosen || matches!(event, Event::Split)) {
                let fresh = self.nodes[0].replica().await;
                self.names[index].move_to(fresh.port());
                self.nodes[index] = fresh;
            } else {
                self.nodes[index].follow(&self.nodes[0], &start).await;
                self.names[index].move_to(self.nodes[index].port());
            }
        }
    }

    /// Cuts the pools off from the primary, and lets the replicas have all of it, so that no write is lost.
    async fn stop_writing(&self) {
        self.names[0].cut();
        let others = match self.nodes[0] {
            Node::Postgres(_) => {
                "SELECT count(*) - 1 FROM pg_stat_activity WHERE backend_type = 'client backend'"
            }
            Node::MySql(_) => "SELECT count(*) - 1 FROM information_schema.processlist WHERE db = 'shop'",
        };
        eventually(async || outside(&self.nodes[0].url(), others).await == [0]).await;
        let end = self.nodes[0].end_of_log().await;
        tokio::join!(self.nodes[1].reach(&end), self.nodes[2].reach(&end));
    }
}

pub async fn no_request_misses_its_own_write_and_healthy_replicas_are_used_again(
    bench: &Bench,
) -> Result<(), Failure> {
    let mut cluster = Cluster::start(bench.engine).await;
    let urls = cluster.names.each_ref().map(|name| cluster.nodes[0].url_through(name.port));
    let setup = Setup { max_replica_lag: Some(ms(400)), ..Setup::of(3) };
    let db = bench.library.open_with(bench.engine, &urls.each_ref().map(String::as_str), setup);
    let traffic = Arc::<Traffic>::default();
    let workers = [(); 3].map(|()| {
        let (traffic, db) = (traffic.clone(), db.clone());
        tokio::spawn(async move { traffic.run(&*db).await })
    });

    let seed = std::env::var("SCOPEPOOL_SEED").map_or(bench.library as u64, |seed| seed.parse().unwrap());
    let (mut random, mut events) =
        (fastrand::Rng::with_seed(seed), [Event::Pause, Event::Restart, Event::Switch, Event::Split]);
    random.shuffle(&mut events);
    for event in events {
        println!("seed {seed}: {event:?}");
        cluster.suffer(event, random.usize(1..3), &traffic).await;
        let mut unused: BTreeSet<_> = cluster.nodes[1..].iter().map(|node| i64::from(node.port())).collect();
        eventually(async || {
            let port = db.read_only().first(cluster.nodes[0].port_query()).await;
            unused.remove(&port.unwrap_or_default());
            unused.is_empty()
        })
        .await;
        conformance::has_progressed();
    }
    traffic.is_over.store(true, SeqCst);
    for worker in workers {
        assert_eq!(worker.await.unwrap(), [0; 0], "these were missed");
    }
    Ok(())
}
