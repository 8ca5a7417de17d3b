//! Reads on real streaming replicas.

use std::collections::BTreeSet;

use futures_util::TryStreamExt;
use futures_util::future::{join_all, try_join_all};
use harness::{Relay, Server};
use scopepool::ErrorKind::{Closed, Config, Database, Misuse};
use scopepool::Propagation::{NotSupported, RequiresNew};
use scopepool::pool::{Builder, WriteToken};
use scopepool::{Error, Isolation, PgPool, Pool, Postgres, Scope, Transaction, scope, transaction};

use crate::support::{
    INSERT, assert_fails, assert_whole, eventually, finishes, insert, ms, pool_at, secs, with,
};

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
async fn read_only_work_goes_to_a_replica_and_all_else_to_the_primary() -> Result<(), Error> {
    let cluster = Cluster::of(1);
    let (pool, (primary, replicas)) = (cluster.pool(3), cluster.ports());
    let view = pool.read_only();
    assert_eq!(served_by(&pool).await, BTreeSet::from([replicas[0]]));
    assert_eq!(reading().run(port(&pool.unshareable())).await?, replicas[0]);
    let on_the_primary = [
        port(&pool).await?,
        scope(port(&pool)).await?,
        transaction(port(&view)).await?,
        transaction(reading().run(port(&pool))).await?,
        transaction(reading().propagation(RequiresNew).run(port(&pool))).await?,
        transaction(with(NotSupported).run(port(&view))).await?,
        reading().run(with(RequiresNew).run(port(&pool))).await?,
        reading().isolation(Isolation::Serializable).run(port(&pool)).await?,
    ];
    assert_eq!(on_the_primary, [primary; 8]);
    assert_fails(insert(&view, 1).await, Database, "25006");
    let tenant = Scope::new().setting("app.tenant", "a");
    let seen =
        tenant.run(view.query_one("SELECT current_setting('app.tenant'), pg_is_in_recovery()", &[])).await?;
    assert_eq!((seen.get(0), seen.get(1)), ("a", true));
    #[cfg(feature = "testing")]
    assert_eq!(
        scopepool::testing::sandbox(async { insert(&pool, 1).await.and(ids(&view).await) }).await?,
        [1]
    );
    Ok(())
}

#[tokio::test]
async fn a_handle_that_holds_a_replicas_connection_moves_when_its_work_must() -> Result<(), Error> {
    let cluster = Cluster::with_one_delayed(1);
    let (pool, (primary, replicas)) = (cluster.pool(3), cluster.ports());
    for (id, view) in [(1, pool.read_only()), (3, pool.read_only().unshareable())] {
        let at = async |db: &scopepool::PgHandle| {
            db.query_one_scalar::<i32, _>(PORT, &[]).await.map(|port| port as u16)
        };
        let [in_a_writer, after_a_write, writing] = [view.get().await?, view.get().await?, view.get().await?];
        assert_eq!([at(&writing).await?, transaction(at(&in_a_writer)).await?], [replicas[0], primary]);
        assert_eq!(scope(async { insert(&pool, id).await.and(at(&after_a_write).await) }).await?, primary);
        writing.set_read_only(false)?;
        writing.execute(INSERT, &[&(id + 1)]).await?;
    }
    assert_eq!(ids(&pool).await?, [1, 2, 3, 4]);
    Ok(())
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
async fn a_scope_reads_what_it_has_written_even_on_one_connection() -> Result<(), Error> {
    let cluster = Cluster::with_one_delayed(1);
    let (pool, (primary, replicas)) = (cluster.pool(1), cluster.ports());
    let view = pool.read_only();
    cluster.primary.sql("CREATE FUNCTION add(n int) RETURNS void AS 'INSERT INTO t VALUES (n)' LANGUAGE sql");
    let write = async |id: i32| match id {
        0 => insert(&pool, id).await,
        1 => transaction(pool.queue(INSERT, &[&id])).await,
        2 => scope(pool.query("SELECT add($1)", &[&id])).await.map(drop),
        3 => Ok(pool.get().await?.raw_client().await?.execute(INSERT, &[&id]).await.map(drop)?),
        4 => {
            Scope::new()
                .commit_unfinished(true)
                .run(pool.batch_execute("BEGIN; INSERT INTO t VALUES (4)"))
                .await
        }
        _ => {
            let pool = pool.clone();
            scopepool::spawn(async move { insert(&pool, id).await }).await.unwrap()
        }
    };
    for id in 0..6 {
        let request = async {
            assert_eq!(ids(&pool).await?.len(), id as usize);
            assert_eq!((port(&view).await?, ids(&view).await?), (replicas[0], vec![]), "a read is no write");
            // A lent client keeps its connection with its scope.
            if id == 3 {
                scope(write(id)).await?
            } else {
                write(id).await?
            }
            let reads =
                [ids(&view).await?, reading().run(ids(&pool)).await?, scope(ids(&view.pipelined())).await?];
            assert!(reads.iter().all(|read| read.contains(&id)), "{id}: {reads:?}");
            assert_eq!([port(&view).await?, port(&pool).await?], [primary; 2]);
            Ok::<_, Error>(())
        };
        finishes(scope(request)).await?;
    }
    Ok(())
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

#[tokio::test]
async fn a_transaction_stays_on_its_server_and_a_stream_does_not_hide_a_write() -> Result<(), Error> {
    let cluster = Cluster::with_one_delayed(1);
    let (pool, (_, replicas)) = (cluster.pool(3), cluster.ports());
    let view = pool.read_only();
    let snapshot =
        async { port(&pool).await.and(with(RequiresNew).run(insert(&pool, 1)).await).and(port(&pool).await) };
    assert_eq!(reading().run(snapshot).await?, replicas[0]);
    scope(async {
        let stream = view.query_raw("SELECT generate_series(1, 100000)", [0; 0]).await?;
        insert(&pool, 2).await?;
        assert_eq!(ids(&view).await?, [1, 2]);
        assert_eq!(stream.try_collect::<Vec<_>>().await?.len(), 100_000);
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
async fn a_token_carries_a_write_to_the_next_request() -> Result<(), Error> {
    let cluster = Cluster::of(1);
    let (pool, elsewhere, (primary, replicas)) =
        (cluster.pool(1), cluster.pool(1).read_only(), cluster.ports());
    cluster.replicas[0].pause(true);
    assert_eq!(scope(async { ids(&pool).await.and(pool.write_token().await) }).await?, None);
    let token =
        scope(async { transaction(insert(&pool, 1)).await.and(pool.write_token().await) }).await?.unwrap();
    let next = Scope::new().read_after(format!(" {token}\n").to_uppercase().parse::<WriteToken>()?);
    assert_eq!((ids(&elsewhere).await?, next.run(ids(&elsewhere)).await?), (vec![], vec![1]));
    assert_eq!(
        (next.run(port(&elsewhere)).await?, next.run(pool.write_token()).await?),
        (primary, Some(token))
    );
    cluster.replicas[0].pause(false);
    eventually(async || next.run(port(&elsewhere)).await.unwrap() == replicas[0]).await;
    assert!(pool.write_token().await? >= Some(token));
    assert_fails(transaction(pool.write_token()).await, Misuse, "has not committed");
    for text in ["", "0/16B3748", "-1", "１", "10000000000000000"] {
        assert_fails(text.parse::<WriteToken>(), Misuse, "not a write token");
    }
    let made_up = Scope::new().read_after("ffffffffffffffff".parse::<WriteToken>()?);
    assert_eq!(made_up.run(port(&elsewhere)).await?, primary);
    Ok(())
}

#[tokio::test]
async fn a_replica_that_is_down_fails_no_request_and_is_used_again() -> Result<(), Error> {
    let cluster = Cluster::of(2);
    let (pool, (primary, replicas)) = (cluster.pool(2), cluster.ports());
    eventually(async || served_by(&pool).await.len() == 2).await;
    let kept = [pool.read_only().get().await?, pool.read_only().get().await?];
    for (down, left) in [(0, replicas[1]), (1, primary)] {
        cluster.replicas[down].crash();
        tokio::time::sleep(ms(10)).await;
        assert_eq!(finishes(served_by(&pool)).await, BTreeSet::from([left]));
    }
    try_join_all(kept.iter().map(|db| db.query(IDS, &[]))).await?;
    drop(kept);
    let started_meanwhile = cluster.pool(1);
    assert_eq!(finishes(served_by(&started_meanwhile)).await, BTreeSet::from([primary]));
    cluster.replicas[0].boot();
    for pool in [pool, started_meanwhile] {
        eventually(async || served_by(&pool).await == BTreeSet::from([replicas[0]])).await;
    }
    Ok(())
}

#[tokio::test]
async fn a_replica_that_falls_silent_or_is_promoted_is_skipped() -> Result<(), Error> {
    let cluster = Cluster::of(1);
    let (relay, (primary, replicas)) =
        (Relay::to(("127.0.0.1".into(), cluster.replicas[0].port())).await, cluster.ports());
    let url = cluster.replicas[0].url().replace(&replicas[0].to_string(), &relay.port().to_string())
        + "?sslmode=disable";
    let pool = pool_at(&cluster.primary.url(), 2).with_replicas([pool_at(&url, 2)]);
    eventually(async || served_by(&pool).await == BTreeSet::from([replicas[0]])).await;
    relay.delay_replies(secs(3600));
    tokio::time::sleep(ms(10)).await;
    assert_eq!(finishes(port(&pool.read_only())).await?, primary);
    let direct = cluster.pool(1);
    assert_eq!(port(&direct.read_only()).await?, replicas[0]);
    cluster.replicas[0].promote();
    eventually(async || served_by(&direct).await == BTreeSet::from([primary])).await;
    Ok(())
}

#[tokio::test]
async fn a_replica_that_lags_past_the_setting_is_skipped_until_it_catches_up() -> Result<(), Error> {
    let cluster = Cluster::of(1);
    let (strict, (primary, replicas)) =
        (|| cluster.around(cluster.builder(1).max_replica_lag(ms(300)), 1), cluster.ports());
    let (pool, lenient) = (strict(), cluster.pool(1));
    insert(&pool, 1).await?;
    tokio::time::sleep(ms(600)).await;
    eventually(async || served_by(&pool).await == BTreeSet::from([replicas[0]])).await;
    cluster.replicas[0].pause(true);
    insert(&pool, 2).await?;
    eventually(async || served_by(&pool).await == BTreeSet::from([primary])).await;
    assert_eq!(
        [port(&strict().read_only()).await?, port(&lenient.read_only()).await?],
        [primary, replicas[0]]
    );
    cluster.replicas[0].pause(false);
    eventually(async || served_by(&pool).await == BTreeSet::from([replicas[0]])).await;
    assert_fails(cluster.builder(1).max_replica_lag(ms(0)).build(), Config, "max_replica_lag");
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
    let (read, ()) =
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
