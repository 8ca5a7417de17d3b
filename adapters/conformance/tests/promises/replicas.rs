//! Reads on a real replica.

use std::time::Duration;

use harness::{MySqlServer, Server};
use scopepool::{Transaction, scope, transaction};

use conformance::{Bench, Engine, Failure, Subject, eventually, outside};

/// A primary with a table `t` and a replica of it, which is stopped by dropping it.
async fn servers(engine: Engine) -> [(String, Box<dyn Send>); 2] {
    let servers: [(String, Box<dyn Send>); 2] = if engine == Engine::Postgres {
        let primary = Server::start(&[]);
        let replica = primary.standby();
        [primary, replica].map(|server| (server.url(), Box::new(server) as _))
    } else {
        let servers = MySqlServer::with_replica()
            .map(|server| (MySqlServer::url(server.port(), "shop"), Box::new(server) as _));
        outside(&servers[1].0, "START REPLICA").await;
        servers
    };
    outside(&servers[0].0, "CREATE TABLE t (id bigint PRIMARY KEY)").await;
    servers
}

pub async fn reads_go_to_a_replica_that_is_up_and_has_the_scopes_writes(bench: &Bench) {
    let [(primary, _running), (replica, server)] = servers(bench.engine).await;
    let (is_replica, pause, resume) = match bench.engine {
        Engine::Postgres => (
            "SELECT count(*) AS n FROM pg_stat_wal_receiver",
            "DO $$ BEGIN PERFORM pg_wal_replay_pause(); \
             WHILE pg_get_wal_replay_pause_state() <> 'paused' LOOP END LOOP; END $$",
            "DO $$ BEGIN PERFORM pg_wal_replay_resume(); END $$",
        ),
        _ => ("SELECT CAST(@@server_id - 1 AS signed) AS n", "STOP REPLICA", "START REPLICA"),
    };
    let db = bench.library.open(bench.engine, &[&primary, &replica], 1);
    let (view, reading) = (db.read_only(), Transaction::new().read_only(true));
    let on_replica = async |db: &dyn Subject| db.numbers(is_replica).await.map(|answer| answer == [1]);
    eventually(async || on_replica(&*view).await.unwrap() && view.ids().await.is_ok()).await;
    assert!(reading.run(on_replica(&*db)).await.unwrap());
    assert!(!on_replica(&*db).await.unwrap() && !transaction(on_replica(&*view)).await.unwrap());

    outside(&replica, pause).await;
    scope(db.own_transaction("INSERT INTO t VALUES (1)", true)).await.unwrap();
    let request = async {
        assert_eq!((db.ids().await?, view.ids().await?), (vec![1], vec![]));
        transaction(db.insert(2)).await?;
        assert_eq!([view.ids().await?, reading.run(db.ids()).await?], [[1, 2]; 2]);
        outside(&replica, resume).await;
        eventually(async || on_replica(&*view).await.unwrap()).await;
        assert_eq!(view.ids().await?, [1, 2]);
        Ok::<_, Failure>(())
    };
    scope(request).await.unwrap();

    drop(server);
    tokio::time::sleep(Duration::from_millis(10)).await;
    assert_eq!([view.ids().await.unwrap(), reading.run(db.ids()).await.unwrap()], [[1, 2]; 2]);
}

pub async fn replicas_are_refused_by_name(bench: &Bench) {
    let db = bench.library.open(bench.engine, &[&bench.url(), &bench.url()], 1);
    db.insert(1).await.unwrap();
    let error = db.read_only().ids().await.unwrap_err();
    assert!(error.message.contains("SQLite has no replicas"), "{error:?}");
}
