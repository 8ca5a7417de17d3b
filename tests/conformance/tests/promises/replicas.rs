//! Reads on real replicas.

use std::collections::BTreeSet;
use std::sync::Arc;

use conformance::{Bench, Engine, Failure, Node, Setup, Subject, assert_fails, eventually};
use futures_util::future::{join_all, try_join_all};
use futures_util::{FutureExt, TryStreamExt};
use scopepool::ErrorKind::{Closed, Database, Misuse};
use scopepool::Propagation::{NotSupported, RequiresNew};
use scopepool::pool::WriteToken;
use scopepool::testing::sandbox;
use scopepool::{Isolation, Scope, Transaction, scope, transaction};

use super::{ms, tenant, with};

/// A primary with a table `t`, and its replicas.
struct Cluster<'a> {
    bench: &'a Bench,
    primary: Node,
    replicas: Vec<Node>,
}

impl<'a> Cluster<'a> {
    async fn of(bench: &'a Bench, count: usize) -> Self {
        let primary = Node::primary(bench.engine);
        let replicas = join_all((0..count).map(|_| primary.replica())).await;
        let end = primary.end_of_log().await;
        join_all(replicas.iter().map(|replica| replica.reach(&end))).await;
        Self { bench, primary, replicas }
    }

    /// The last replica replays nothing.
    async fn with_one_paused(bench: &'a Bench, count: usize) -> Self {
        let cluster = Self::of(bench, count).await;
        cluster.replicas[count - 1].pause(true).await;
        cluster
    }

    fn pool_with(&self, setup: Setup) -> Arc<dyn Subject> {
        let urls: Vec<_> = [&self.primary].into_iter().chain(&self.replicas).map(Node::url).collect();
        self.bench.library.open_with(
            self.bench.engine,
            &Vec::from_iter(urls.iter().map(String::as_str)),
            setup,
        )
    }

    /// A pool that accepts any replica lag.
    fn pool(&self, size: usize) -> Arc<dyn Subject> {
        self.pool_with(Setup { max_replica_lag: Some(std::time::Duration::MAX), ..Setup::of(size) })
    }

    fn ports(&self) -> (i64, Vec<i64>) {
        (self.primary.port().into(), self.replicas.iter().map(|replica| replica.port().into()).collect())
    }

    async fn port(&self, db: &Arc<dyn Subject>) -> Result<i64, Failure> {
        db.first(self.primary.port_query()).await
    }

    /// Where some reads go, made in every way. None may fail.
    async fn served_by(&self, db: &Arc<dyn Subject>) -> BTreeSet<i64> {
        let (view, mut ports) = (db.read_only(), BTreeSet::new());
        for _ in 0..2 {
            ports.extend([self.port(&view).await.unwrap(), self.port(&view).await.unwrap()]);
            ports.insert(scope(self.port(&view)).await.unwrap());
            if let Some(native) = view.native() {
                ports.insert(self.port(&(Arc::new(native.pipelined()) as _)).await.unwrap());
            }
            ports.insert(reading().retry(1, || self.port(db)).await.unwrap());
        }
        ports
    }
}

fn reading() -> Transaction {
    Transaction::new().read_only(true)
}

pub async fn read_only_work_goes_to_a_replica_and_all_else_to_the_primary(
    bench: &Bench,
) -> Result<(), Failure> {
    let cluster = Cluster::of(bench, 1).await;
    let (db, (primary, replicas)) = (cluster.pool(3), cluster.ports());
    let (view, port) = (db.read_only(), |db| cluster.port(db));
    assert_eq!(cluster.served_by(&db).await, BTreeSet::from([replicas[0]]));
    assert_eq!(reading().run(cluster.port(&db.unshareable())).await?, replicas[0]);
    let on_the_primary = [
        port(&db).await?,
        scope(port(&db)).await?,
        transaction(port(&view)).await?,
        transaction(reading().run(port(&db))).await?,
        transaction(reading().propagation(RequiresNew).run(port(&db))).await?,
        transaction(with(NotSupported).run(port(&view))).await?,
        reading().run(with(RequiresNew).run(port(&db))).await?,
        reading().isolation(Isolation::Serializable).run(port(&db)).await?,
    ];
    assert_eq!(on_the_primary, [primary; 8]);
    assert_fails(view.insert(1).await, Database, "only");
    assert_eq!(sandbox(async { db.insert(1).await.and(view.ids().await) }).await?, [1]);
    if bench.engine == Engine::Postgres {
        let seen = view.text("SELECT current_setting('app.tenant') || pg_is_in_recovery() AS n");
        assert_eq!(tenant("a").run(seen).await?, "atrue");
    }
    Ok(())
}

pub async fn a_handle_that_holds_a_replicas_connection_moves_when_its_work_must(
    bench: &Bench,
) -> Result<(), Failure> {
    let cluster = Cluster::with_one_paused(bench, 1).await;
    let (db, (primary, replicas)) = (cluster.pool(3), cluster.ports());
    let port = format!("SELECT concat(n, '') AS n FROM ({}) AS port", cluster.primary.port_query());
    for (id, view) in [(1, db.read_only()), (3, db.read_only().unshareable())] {
        let [in_a_writer, after_a_write, writing] = [view.get().await?, view.get().await?, view.get().await?];
        let ports = [
            writing.text(&port).await?,
            transaction(in_a_writer.text(&port)).await?,
            scope(async { db.insert(id).await.and(after_a_write.text(&port).await) }).await?,
        ];
        assert_eq!(ports, [replicas[0], primary, primary].map(|port| port.to_string()));
        writing.core().set_read_only(false)?;
        writing.insert(id + 1).await?;
    }
    assert_eq!(db.ids().await?, [1, 2, 3, 4]);
    Ok(())
}

pub async fn a_scope_reads_what_it_has_written_even_on_one_connection(bench: &Bench) -> Result<(), Failure> {
    let cluster = Cluster::with_one_paused(bench, 1).await;
    let (db, (primary, replicas)) = (cluster.pool(1), cluster.ports());
    let view = db.read_only();
    let write = async |id: i64| {
        let (insert, own) = (format!("INSERT INTO t VALUES ({id})"), db.clone());
        match id {
            0 => db.insert(id).await,
            1 => transaction(db.insert(id)).await,
            // A connection that was lent stays with its scope.
            2 => scope(db.own_transaction(&insert, true)).await,
            3 => scope(db.execute_lent(&insert)).await,
            4 => Scope::new().commit_unfinished(true).run(db.execute_text(&format!("BEGIN; {insert}"))).await,
            _ => scopepool::spawn(async move { own.insert(id).await }).await.unwrap(),
        }
    };
    for id in 0..6 {
        let request = async {
            assert_eq!(db.ids().await?.len(), id as usize);
            assert_eq!(
                (cluster.port(&view).await?, view.ids().await?),
                (replicas[0], vec![]),
                "a read is no write"
            );
            write(id).await?;
            let reads = [view.ids().await?, reading().run(db.ids()).await?];
            assert!(reads.iter().all(|read| read.contains(&id)), "{id}: {reads:?}");
            assert_eq!([cluster.port(&view).await?, cluster.port(&db).await?], [primary; 2]);
            Ok::<_, Failure>(())
        };
        scope(request).await?;
    }
    scope(async {
        db.insert(9).await?;
        cluster.replicas[0].pause(false).await;
        eventually(async || cluster.port(&view).await.unwrap() == replicas[0]).await;
        assert_eq!(view.ids().await?.last(), Some(&9));
        Ok(())
    })
    .await
}

pub async fn a_transaction_stays_on_its_server_and_a_stream_does_not_hide_a_write(
    bench: &Bench,
) -> Result<(), Failure> {
    let cluster = Cluster::with_one_paused(bench, 1).await;
    let (db, (_, replicas)) = (cluster.pool(3), cluster.ports());
    let (view, port) = (db.read_only(), || cluster.port(&db));
    let snapshot = async { port().await.and(with(RequiresNew).run(db.insert(1)).await).and(port().await) };
    assert_eq!(reading().run(snapshot).await?, replicas[0]);
    scope(async {
        let mut stream = view.stream(&bench.series(30_000));
        stream.try_next().await?;
        db.insert(2).await?;
        assert_eq!(view.ids().await?, [1, 2]);
        assert_eq!(stream.try_collect::<Vec<_>>().await?.len(), 29_999);
        Ok(())
    })
    .await
}

pub async fn a_token_carries_a_write_to_the_next_request(bench: &Bench) -> Result<(), Failure> {
    let cluster = Cluster::with_one_paused(bench, 1).await;
    let (db, elsewhere, (primary, replicas)) =
        (cluster.pool(1), cluster.pool(1).read_only(), cluster.ports());
    let token = || db.core().write_token();
    assert_eq!(scope(async { db.ids().await.and(token().await) }).await?, None);
    let given = scope(async { transaction(db.insert(1)).await.and(token().await) }).await?.unwrap();
    let after = |text: &str| Scope::new().read_after(text.parse::<WriteToken>().unwrap());
    let next = after(&format!(" {given}\n").to_uppercase());
    assert_eq!(next.run(token()).await?, Some(given));
    // Version 1 of the text has only the position.
    let released = after(given.to_string().split('-').next().unwrap());
    for next in [&next, &released] {
        assert_eq!((elsewhere.ids().await?, next.run(elsewhere.ids()).await?), (vec![], vec![1]));
    }
    cluster.replicas[0].pause(false).await;
    for next in [&next, &released] {
        eventually(async || next.run(cluster.port(&elsewhere)).await.unwrap() == replicas[0]).await;
    }
    assert!(token().await? >= Some(given));
    assert_fails(transaction(token()).await, Misuse, "has not committed");
    assert_eq!(after("ffffffffffffffff").run(cluster.port(&elsewhere)).await?, primary);
    Ok(())
}

pub async fn a_transaction_that_began_earlier_never_hides_a_write_from_a_scope(
    bench: &Bench,
) -> Result<(), Failure> {
    let cluster = Cluster::with_one_paused(bench, 1).await;
    let db = cluster.pool(3);
    let token = scope(async { db.insert(1).await.and(db.core().write_token().await) }).await?;
    let late = async || db.ids().await.and(Scope::new().read_after(token).run(db.ids()).await);
    assert_fails(reading().run(late()).await, Misuse, "replica");
    assert_eq!(reading().retry(1, late).await?, [1]);
    assert_eq!(reading().run(Scope::new().read_after(token).run(db.ids())).await?, [1]);

    let [unused, used, writer] =
        [reading().begin().await?, reading().begin().await?, Transaction::new().begin().await?];
    used.run(db.ids()).await?;
    scope(async {
        db.insert(2).await?;
        assert_eq!(unused.run(db.ids()).await?, [1, 2]);
        assert_fails(used.run(db.ids()).await, Misuse, "replica");
        Ok::<_, Failure>(())
    })
    .await?;
    scope(async {
        writer.run(db.insert(3)).await?;
        writer.commit().await?;
        assert_eq!(db.read_only().ids().await?, [1, 2, 3]);
        Ok(())
    })
    .await
}

pub async fn a_replica_that_is_down_fails_no_read(bench: &Bench) -> Result<(), Failure> {
    let mut cluster = Cluster::of(bench, 2).await;
    let (db, (primary, replicas)) = (cluster.pool(2), cluster.ports());
    eventually(async || cluster.served_by(&db).await.len() == 2).await;
    let kept = [db.read_only().get().await?, db.read_only().get().await?];
    for left in [replicas[1], primary] {
        cluster.served_by(&db).await;
        drop(cluster.replicas.remove(0));
        assert_eq!(cluster.served_by(&db).await, BTreeSet::from([left]));
    }
    try_join_all(kept.iter().map(|handle| handle.execute_text("SELECT 1"))).await.map(drop)
}

pub async fn a_replica_that_lags_past_the_setting_is_skipped_until_it_catches_up(
    bench: &Bench,
) -> Result<(), Failure> {
    let cluster = Cluster::with_one_paused(bench, 1).await;
    let strict = || cluster.pool_with(Setup { max_replica_lag: Some(ms(300)), ..Setup::of(1) });
    let (db, lenient, (primary, replicas)) = (strict(), cluster.pool(1), cluster.ports());
    cluster.port(&lenient.read_only()).await?;
    db.insert(1).await?;
    eventually(async || cluster.served_by(&db).await == BTreeSet::from([primary])).await;
    let ports = [cluster.port(&strict().read_only()).await?, cluster.port(&lenient.read_only()).await?];
    assert_eq!(ports, [primary, replicas[0]]);
    cluster.replicas[0].pause(false).await;
    eventually(async || cluster.served_by(&db).await == BTreeSet::from([replicas[0]])).await;
    Ok(())
}

pub async fn a_drain_finishes_the_reads_that_wait_for_a_replica_or_hold_one(
    bench: &Bench,
) -> Result<(), Failure> {
    let cluster = Cluster::of(bench, 1).await;
    let db = cluster.pool(1);
    let (view, held) = (db.read_only(), db.read_only().get().await?);
    let mut reads = Box::pin(try_join_all((0..6).map(|_| view.ids())));
    let mut drain = db.drain(ms(120_000));
    assert!((&mut reads).now_or_never().is_none() && (&mut drain).now_or_never().is_none());
    assert_fails(view.ids().await, Closed, "closed");
    // By now a drain that had overlooked them would have closed the primary.
    assert!(tokio::time::timeout(ms(100), &mut drain).await.is_err());
    held.execute_text("SELECT 1").await?;
    held.core().set_read_only(false)?;
    held.insert(1).await?;
    drop(held);
    tokio::join!(reads, drain).0.map(drop)
}

pub async fn a_read_that_a_standby_cancels_runs_again_on_the_primary(bench: &Bench) -> Result<(), Failure> {
    const SLOW_THERE: &str = "SELECT count(*) AS n FROM t, pg_sleep(CASE WHEN pg_is_in_recovery() THEN 600 ELSE 0 END) \
         HAVING pg_sleep(CASE WHEN pg_is_in_recovery() THEN 600 ELSE 0 END) IS NOT NULL";
    let cluster = Cluster::of(bench, 1).await;
    let standby = cluster.replicas[0].postgres();
    standby.sql("ALTER SYSTEM SET max_standby_streaming_delay = 0");
    standby.sql("SELECT pg_reload_conf()");
    let (db, url) = (cluster.pool(1), cluster.replicas[0].url());
    let view = db.read_only();
    let conflict = async || {
        let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually(async || conformance::outside(&url, sleepers).await == [1]).await;
        conformance::outside(&cluster.primary.url(), "TRUNCATE t").await;
    };
    let in_its_own_transaction = async { view.begin_local().await.and(view.execute(SLOW_THERE).await) };
    for (read, runs_again) in [
        (view.execute(SLOW_THERE).boxed_local(), true),
        (view.execute_text(SLOW_THERE).boxed_local(), true),
        (scope(view.first(SLOW_THERE)).map(|row| row.map(drop)).boxed_local(), true),
        (view.numbers(SLOW_THERE).map(|rows| rows.map(drop)).boxed_local(), true),
        (reading().retry(1, || db.execute(SLOW_THERE)).boxed_local(), true),
        (reading().run(db.execute(SLOW_THERE)).boxed_local(), false),
        (Scope::new().run(in_its_own_transaction).boxed_local(), false),
    ] {
        let (result, ()) = tokio::join!(read, conflict());
        assert_eq!(result.is_ok(), runs_again, "{result:?}");
        cluster.replicas[0].reach(&cluster.primary.end_of_log().await).await;
    }
    Ok(())
}

pub async fn a_record_that_the_primary_has_only_partly_flushed_is_no_lag(
    bench: &Bench,
) -> Result<(), Failure> {
    let cluster = Cluster::of(bench, 1).await;
    let (primary, open) = (cluster.primary.postgres(), harness::connect(&cluster.primary.url()).await);
    let db = cluster.pool_with(Setup { max_replica_lag: Some(ms(500)), ..Setup::of(1) });
    let view = db.read_only();
    open.batch_execute("BEGIN").await.unwrap();
    open.batch_execute("SELECT pg_logical_emit_message(true, '', repeat('x', 9000))").await.unwrap();
    eventually(async || primary.sql("SELECT (pg_current_wal_flush_lsn() - '0/0') % 8192") == "0").await;
    for _ in 0..15 {
        assert_eq!(cluster.port(&view).await?, cluster.ports().1[0]);
        tokio::time::sleep(ms(100)).await;
    }
    Ok(())
}

pub async fn replicas_are_refused_by_name(bench: &Bench) {
    let db = bench.library.open(bench.engine, &[&bench.url(), &bench.url()], 1);
    db.insert(1).await.unwrap();
    let error = db.read_only().ids().await.unwrap_err();
    assert!(error.message.contains("SQLite has no replicas"), "{error:?}");
}
