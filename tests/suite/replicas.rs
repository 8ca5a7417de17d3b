//! Reads on real streaming replicas.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use harness::{Relay, Server};
use scopepool::ErrorKind::{Closed, Config, Misuse, Timeout};
use scopepool::pool::{Builder, WriteToken};
use scopepool::{Error, PgPool, Pool, Postgres, Transaction, scope, transaction};

use crate::support::{INSERT, assert_fails, assert_whole, eventually, finishes, insert, ms, pool_at, secs};

const PORT: &str = "SELECT inet_server_port()";
const IDS: &str = "SELECT id FROM t ORDER BY id";

/// A primary with a table `t`, and its replicas.
struct Cluster {
    primary: Server,
    replicas: Vec<Server>,
}

impl Cluster {
    fn of(replicas: usize) -> Self {
        let primary = Server::start(&[]);
        primary.sql("CREATE TABLE t (id int PRIMARY KEY)");
        Self { replicas: (0..replicas).map(|_| primary.standby()).collect(), primary }
    }

    /// The last replica applies each commit an hour late.
    fn with_one_delayed(replicas: usize) -> Self {
        let cluster = Self::of(replicas);
        let delayed = &cluster.replicas[replicas - 1];
        delayed.stop();
        delayed.configure(&["recovery_min_apply_delay = '1h'"]);
        delayed.boot();
        cluster
    }

    fn builder(&self, size: usize) -> Builder<Postgres> {
        Pool::builder(Postgres::from_url(&self.primary.url()).unwrap()).max_size(size)
    }

    fn pool(&self, size: usize) -> PgPool {
        self.around(self.builder(size).max_replica_lag(None), size)
    }

    fn around(&self, primary: Builder<Postgres>, size: usize) -> PgPool {
        primary
            .build()
            .unwrap()
            .with_replicas(self.replicas.iter().map(|replica| pool_at(&replica.url(), size)))
    }

    fn ports(&self) -> (u16, Vec<u16>) {
        (self.primary.port(), self.replicas.iter().map(Server::port).collect())
    }
}

fn reading() -> Transaction {
    Transaction::new().read_only(true)
}

async fn port(pool: &PgPool) -> Result<u16, Error> {
    Ok(pool.query_one_scalar::<i32, _>(PORT, &[]).await? as u16)
}

async fn ids(pool: &PgPool) -> Result<Vec<i32>, Error> {
    pool.query_scalar(IDS, &[]).await
}

/// Where some reads go, made in every way. None may fail.
async fn served_by(pool: &PgPool) -> BTreeSet<u16> {
    let (view, mut ports) = (pool.read_only(), BTreeSet::new());
    for _ in 0..2 {
        for _ in 0..2 {
            ports.insert(port(&view).await.unwrap());
        }
        ports.insert(reading().run(port(pool)).await.unwrap());
        ports.insert(scope(port(&view)).await.unwrap());
        ports.insert(port(&view.pipelined()).await.unwrap());
    }
    ports
}

#[tokio::test]
async fn reads_are_spread_by_load() -> Result<(), Error> {
    let cluster = Cluster::of(2);
    let (pool, (_, replicas)) = (cluster.pool(4), cluster.ports());
    eventually(async || served_by(&pool).await.len() == 2).await;
    let busy = pool.read_only().get().await?;
    let busy_port = busy.query_one_scalar::<i32, _>(PORT, &[]).await? as u16;
    let other = replicas.iter().copied().filter(|port| *port != busy_port).collect();
    assert_eq!(served_by(&pool).await, other);
    Ok(())
}

#[tokio::test]
async fn a_queued_write_and_a_call_count_as_writes_for_a_pipelined_read() -> Result<(), Error> {
    let cluster = Cluster::with_one_delayed(1);
    let pool = cluster.pool(2);
    cluster.primary.sql("CREATE FUNCTION add(n int) RETURNS void AS 'INSERT INTO t VALUES (n)' LANGUAGE sql");
    let view = pool.read_only().pipelined();
    assert_eq!(
        scope(async { transaction(pool.queue(INSERT, &[&1])).await.and(ids(&view).await) }).await?,
        [1]
    );
    assert_eq!(scope(async { pool.query("SELECT add(2)", &[]).await.and(ids(&view).await) }).await?, [1, 2]);
    Ok(())
}

#[test]
fn both_versions_of_a_token_are_read_and_nothing_else() {
    for text in ["16b3748", "ffffffffffffffff", "16b3748-9e3779b97f4a7c15"] {
        assert_eq!(text.parse::<WriteToken>().unwrap().to_string(), text);
    }
    for text in ["", "0/16B3748", "-1", "1-", "1-2-3", "１", "10000000000000000"] {
        assert_fails(text.parse::<WriteToken>(), Misuse, "not a write token");
    }
}

#[test]
fn a_lag_of_zero_is_refused() {
    let builder = Pool::builder(Postgres::from_url("host=db.example user=app").unwrap());
    assert_fails(builder.max_replica_lag(ms(0)).build(), Config, "max_replica_lag");
}

#[tokio::test]
async fn a_scope_goes_back_to_a_replica_that_has_caught_up() -> Result<(), Error> {
    let cluster = Cluster::with_one_delayed(2);
    let (pool, (primary, replicas)) = (cluster.pool(2), cluster.ports());
    let view = pool.read_only();
    scope(async {
        for id in 0..3 {
            cluster.replicas[0].pause(true);
            Transaction::new().setting("synchronous_commit", "off").run(insert(&pool, id)).await?;
            assert_eq!(port(&view).await?, primary);
            cluster.replicas[0].pause(false);
            eventually(async || port(&view).await.unwrap() == replicas[0]).await;
            assert_eq!(ids(&view).await?.last(), Some(&id));
        }
        Ok(())
    })
    .await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_requests_read_their_own_writes_and_none_deadlocks() -> Result<(), Error> {
    let cluster = Cluster::with_one_delayed(2);
    let pool = cluster.pool(2);
    let request = |id: i32| {
        let (pool, view) = (pool.clone(), pool.read_only());
        tokio::spawn(scope(async move {
            if id % 2 == 0 {
                reading().run(port(&pool)).await.and(port(&view).await)?;
            }
            for id in [id, id + 1000] {
                transaction(insert(&pool, id)).await?;
                assert!(ids(&view).await?.contains(&id) && reading().run(ids(&pool)).await?.contains(&id));
            }
            Ok::<_, Error>(())
        }))
    };
    for served in join_all((0..200).map(request)).await {
        served.unwrap()?;
    }
    assert_whole(&pool).await;
    Ok(())
}

#[tokio::test]
async fn a_replica_that_falls_silent_or_is_promoted_is_skipped() -> Result<(), Error> {
    let cluster = Cluster::of(1);
    let (relay, (primary, replicas)) =
        (Relay::to(("127.0.0.1".into(), cluster.replicas[0].port())).await, cluster.ports());
    let url = cluster.replicas[0].url().replace(&replicas[0].to_string(), &relay.port().to_string())
        + "?sslmode=disable";
    let replica = Pool::builder(Postgres::from_url(&url)?.statement_timeout(secs(2))).max_size(2).build()?;
    let pool = pool_at(&cluster.primary.url(), 2).with_replicas([replica]);
    eventually(async || served_by(&pool).await == BTreeSet::from([replicas[0]])).await;
    relay.delay_replies(secs(3600));
    // A connection that was in use a moment ago is not checked, so one read can be sent into the silence.
    let first = finishes(port(&pool.read_only())).await.map_err(|error| error.kind());
    assert!([Ok(primary), Err(Timeout)].contains(&first), "{first:?}");
    eventually(async || port(&pool.read_only()).await.is_ok()).await;
    assert_eq!(finishes(port(&pool.read_only())).await?, primary);
    let direct = cluster.pool(1);
    assert_eq!(port(&direct.read_only()).await?, replicas[0]);
    cluster.replicas[0].promote();
    eventually(async || served_by(&direct).await == BTreeSet::from([primary])).await;
    Ok(())
}

#[tokio::test]
async fn replicas_serve_reads_while_the_primary_is_down() -> Result<(), Error> {
    let cluster = Cluster::of(1);
    cluster.primary.stop();
    let pool = cluster.around(cluster.builder(1), 1);
    assert_eq!(finishes(served_by(&pool)).await, BTreeSet::from([cluster.replicas[0].port()]));
    Ok(())
}

#[tokio::test]
async fn draining_closing_or_dropping_the_view_leaves_no_session_on_any_server() -> Result<(), Error> {
    const SESSIONS: &str = "SELECT count(*) - 1 FROM pg_stat_activity WHERE backend_type = 'client backend'";
    let cluster = Cluster::of(1);
    let is_deserted =
        async || [&cluster.primary, &cluster.replicas[0]].iter().all(|server| server.sql(SESSIONS) == "0");
    let pool = cluster.pool(2);
    let (has_begun, begun) = tokio::sync::oneshot::channel();
    let request = scope(async {
        port(&pool.read_only()).await?;
        has_begun.send(()).unwrap();
        eventually(async || pool.is_closed()).await;
        insert(&pool, 1).await.and(ids(&pool.read_only()).await)
    });
    let (read, _) =
        tokio::join!(request, async { pool.drain(begun.await.map(|()| secs(60)).unwrap()).await });
    assert_eq!(read?, [1]);
    assert_fails(port(&pool.read_only()).await, Closed, "closed");
    eventually(is_deserted).await;
    let [closed, dropped] = [cluster.pool(2), cluster.pool(2)];
    served_by(&closed).await;
    served_by(&dropped).await;
    closed.close().await;
    drop(dropped);
    eventually(is_deserted).await;
    Ok(())
}
