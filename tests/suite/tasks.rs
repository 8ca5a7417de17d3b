//! Work in other tasks, and code that does not know its context.

use scopepool::ErrorKind::Misuse;
use scopepool::{Error, PgPool, Propagation, after_commit, scope, transaction};

use crate::support::{Bench, assert_fails, insert, pid_of, with};

fn inserting(pool: &PgPool, id: i32) -> impl Future<Output = Result<(), Error>> + use<> {
    let pool = pool.clone();
    async move { insert(&pool, id).await }
}

#[tokio::test]
async fn require_context_finds_a_forgotten_attach_and_names_its_line() {
    let bench = Bench::new().await;
    let pool = bench.builder(3).require_context(true).build().unwrap();
    let cached = pool.get().await.unwrap();
    let body = async {
        cached.execute("INSERT INTO t VALUES (1)", &[]).await?;
        for view in [pool.clone(), pool.unshareable(), pool.pipelined()] {
            let (task, line) =
                (tokio::spawn(async move { view.batch_execute("INSERT INTO t VALUES (2)").await }), line!());
            let error = assert_fails(task.await.unwrap(), Misuse, "require_context");
            // The formatter may put `line!` below the call.
            assert!(
                [line - 1, line].iter().any(|line| error.to_string().contains(&format!("tasks.rs:{line}:"))),
                "{error}"
            );
        }
        with(Propagation::NotSupported).run(insert(&pool, 3)).await?;
        let hook = inserting(&pool, 4);
        after_commit(async { hook.await.unwrap() }).await
    };
    transaction(body).await.unwrap();
    scope(insert(&pool, 5)).await.unwrap();
    assert_fails(cached.batch_execute("SELECT").await, Misuse, "scopepool::spawn");
    assert_eq!(bench.ids().await, [1, 3, 4, 5]);
}

#[tokio::test]
async fn connections_on_a_chosen_runtime_outlive_the_one_that_first_asked() -> Result<(), Error> {
    let bench = Bench::new().await;
    let pool = bench.builder(1).runtime(tokio::runtime::Handle::current()).build()?;
    let own = pool.clone();
    let worker = move || tokio::runtime::Runtime::new().unwrap().block_on(pid_of(&own));
    assert_eq!(tokio::task::spawn_blocking(worker).await.unwrap()?, pid_of(&pool).await?);
    Ok(())
}
