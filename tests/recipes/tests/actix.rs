//! The recipe for actix-web, whose workers each have a runtime of their own.

use std::time::Duration;

use futures_util::future::join_all;
use harness::eventually;
use harness::http::{call, listen};

#[path = "../examples/actix.rs"]
#[expect(dead_code, reason = "its `main`")]
mod example;

#[tokio::test]
async fn a_request_has_its_tenant_and_commits_by_its_status_before_its_response_leaves() {
    let ((database, outside), (address, listener)) =
        (crate::watched_database(example::SCHEMA).await, listen().await);
    let pool = example::pool(&database.url()).unwrap();
    let server = example::server(pool.clone(), listener.into_std().unwrap()).unwrap();
    let (control, running) = (server.handle(), tokio::spawn(server));
    let reserve = async |seat: i32| call(address, &format!("POST /seats/{seat}\nx-tenant: t{seat}")).await.0;
    let own = async || {
        let sql = "SELECT number FROM seats WHERE tenant = 't' || number ORDER BY number";
        outside.query_scalar::<i32, _>(sql, &[]).await.unwrap()
    };

    assert_eq!(join_all((1..=40).map(reserve)).await, [201; 40]);
    assert_eq!([reserve(101).await, reserve(1).await], [404, 500], "a rollback, and a commit that fails");
    assert_eq!(own().await, Vec::from_iter(1..=40));

    outside.batch_execute("BEGIN; LOCK seats").await.unwrap();
    let stop = async {
        let is_blocked = "SELECT bool_or(NOT granted) FROM pg_locks WHERE relation = 'seats'::regclass \
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
        eventually(async || outside.query_one_scalar(is_blocked, &[]).await.unwrap()).await;
        let stopped = control.stop(true);
        outside.batch_execute("COMMIT").await.unwrap();
        stopped.await
    };
    assert_eq!(tokio::join!(reserve(41), stop).0, 201);
    running.await.unwrap().unwrap();
    tokio::time::timeout(Duration::from_secs(20), pool.drain(Duration::MAX)).await.expect("the drain hung");
    assert_eq!(own().await.len(), 41);
    let is_alone = "SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'";
    eventually(async || outside.query_one_scalar(is_alone, &[]).await.unwrap()).await;
}
