//! A pool that is used from several runtimes, which come and go.

use std::sync::{Arc, mpsc};

use conformance::Bench;
use scopepool::transaction;
use tokio::runtime::{Builder, Runtime};
use tokio::task::spawn_blocking;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

pub async fn a_pool_serves_parallel_tests_that_each_have_a_runtime(bench: &Bench) {
    let db = bench.pool(3);
    let tests = move |thread: i64| {
        let db = db.clone();
        spawn_blocking(move || {
            for id in thread * 8..thread * 8 + 8 {
                runtime().block_on(transaction(async { db.insert(id).await.and(db.ids().await) })).unwrap();
            }
        })
    };
    futures_util::future::try_join_all((0..4).map(tests)).await.unwrap();
    assert_eq!(bench.committed().await, Vec::from_iter(0..32));
}

pub async fn a_transaction_survives_the_runtime_that_first_used_the_pool(bench: &Bench) {
    let db = bench.pool(1);
    let (first, (is_ready, ready), (end, ends)) =
        (Arc::clone(&db), tokio::sync::oneshot::channel(), tokio::sync::oneshot::channel::<()>());
    let (has_ended, ended) = mpsc::channel();
    std::thread::spawn(move || {
        runtime().block_on(async {
            is_ready.send(first.insert(1).await).unwrap();
            ends.await.unwrap();
        });
        has_ended.send(()).unwrap();
    });
    ready.await.unwrap().unwrap();
    let body = async {
        db.insert(2).await?;
        end.send(()).unwrap();
        spawn_blocking(move || ended.recv().unwrap()).await.unwrap();
        db.insert(3).await
    };
    transaction(body).await.unwrap();
    assert_eq!(bench.committed().await, [1, 2, 3]);
}
