//! Contexts inside contexts, as deep as a recursive function takes them.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use scopepool::Propagation::{Nested, NotSupported};
use scopepool::{Context, Error, OpenTransaction, PgPool, Scope, Transaction, scope, transaction};

use crate::support::{Bench, insert, secs, with};

const DEPTH: i32 = 500;
/// The size of the stacks of Tokio's workers.
const STACK: usize = 2 << 20;

type Work = BoxFuture<'static, Result<(), Error>>;

/// Makes the future of the levels further in.
#[derive(Clone)]
struct Rest(PgPool, i32, fn(Rest) -> Work);

impl Rest {
    fn run(self) -> Work {
        match self {
            Self(pool, 0, _) => Box::pin(async move { insert(&pool, fastrand::i32(..)).await }),
            Self(pool, depth, wrap) => Box::pin(async move { wrap(Self(pool, depth - 1, wrap)).await }),
        }
    }
}

#[test]
fn five_hundred_levels_of_each_kind_fit_a_workers_stack() {
    let kinds: [fn(Rest) -> Work; 10] = [
        |rest| transaction(rest.run()).boxed(),
        |rest| with(Nested).run(rest.run()).boxed(),
        |rest| with(NotSupported).run(rest.run()).boxed(),
        |rest| Transaction::new().timeout(secs(60)).run(rest.run()).boxed(),
        |rest| Transaction::new().run_with(rest.run(), |error| error).boxed(),
        |rest| Transaction::new().retry(1, move || rest.clone().run()).boxed(),
        |rest| scope(rest.run()).boxed(),
        |rest| Scope::new().setting("app.level", "any").run(rest.run()).boxed(),
        |rest| Context::current().attach(rest.run()).boxed(),
        |rest| {
            Box::pin(async {
                // Made in closures, these two futures take no room in this block's own stack frame.
                let begin = || Transaction::new().begin().boxed();
                let commit = |open: OpenTransaction| open.commit().boxed();
                let open = begin().await?;
                open.run(rest.run()).await?;
                commit(open).await
            })
        },
    ];
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_stack_size(STACK).enable_all().build();
    runtime.unwrap().block_on(async {
        let (bench, pool) = Bench::with_pool(1).await;
        for (done, wrap) in kinds.into_iter().enumerate() {
            tokio::spawn(Rest(pool.clone(), DEPTH, wrap).run()).await.unwrap().unwrap();
            assert_eq!(bench.ids().await.len(), done + 1);
        }
    });
}

/// This compiles only because a context keeps its body in a box.
async fn count_down(pool: &PgPool, from: i32) -> Result<(), Error> {
    transaction(async {
        insert(pool, from).await?;
        if from > 1 { count_down(pool, from - 1).await } else { Ok(()) }
    })
    .await
}

#[tokio::test]
async fn a_function_calls_itself_in_its_transaction_without_a_box_of_its_own() -> Result<(), Error> {
    let (bench, pool) = Bench::with_pool(1).await;
    count_down(&pool, 20).await?;
    assert_eq!(bench.ids().await, Vec::from_iter(1..=20));
    Ok(())
}
