//! async-graphql's `DataLoader`.

use std::collections::HashMap;
use std::sync::Arc;

use async_graphql::dataloader::{DataLoader, Loader};
use async_graphql::{Context, EmptyMutation, EmptySubscription, Object, Request, Response, Schema, value};
use scopepool::{Scope, transaction};
use scopepool_sqlx::PgPool;

/// Each name says which tenant it was read as, and how many keys its batch had.
const NAMES: &str = "SELECT id, concat_ws(' ', name, nullif(current_setting('app.tenant', true), ''), cardinality($1)) \
    FROM users WHERE id = ANY($1)";
const USERS: &str = "CREATE TABLE users AS SELECT 1 AS id, 'one' AS name UNION SELECT 2, 'two'";

struct Names(PgPool);

impl Loader<i32> for Names {
    type Value = String;
    type Error = Arc<sqlx::Error>;

    async fn load(&self, ids: &[i32]) -> Result<HashMap<i32, String>, Self::Error> {
        Ok(sqlx::query_as(NAMES).bind(ids).fetch_all(&self.0).await?.into_iter().collect())
    }
}

struct Query;

#[Object]
impl Query {
    async fn name(&self, context: &Context<'_>, id: i32) -> async_graphql::Result<Option<String>> {
        Ok(context.data::<DataLoader<Names>>()?.load_one(id).await?)
    }
}

type Api = Schema<Query, EmptyMutation, EmptySubscription>;

async fn answer(api: &Api, pool: &PgPool, request: Request) -> Response {
    let names = DataLoader::new(Names(pool.clone()), scopepool::spawn);
    api.execute(request.data(names)).await
}

#[tokio::test]
async fn each_request_is_batched_under_its_own_tenant() {
    let ((_database, pool), api) =
        (crate::database_with(USERS).await, Api::new(Query, EmptyMutation, EmptySubscription));
    let ask = |tenant| {
        let answer = answer(&api, &pool, "{ a: name(id: 1) b: name(id: 2) }".into());
        Scope::new().setting("app.tenant", tenant).run(async { Ok::<_, scopepool::Error>(answer.await) })
    };
    let (first, second) = tokio::try_join!(ask("red"), ask("blue")).unwrap();
    assert_eq!(first.data, value!({ "a": "one red 2", "b": "two red 2" }));
    assert_eq!(second.data, value!({ "a": "one blue 2", "b": "two blue 2" }));
}

#[tokio::test]
async fn a_batch_sees_what_its_transaction_has_written() {
    let ((_database, pool), api) =
        (crate::database_with(USERS).await, Api::new(Query, EmptyMutation, EmptySubscription));
    let response = transaction(async {
        sqlx::query("INSERT INTO users VALUES (3, 'three')").execute(&pool).await?;
        Ok::<_, sqlx::Error>(answer(&api, &pool, "{ name(id: 3) }".into()).await)
    });
    assert_eq!(response.await.unwrap().data, value!({ "name": "three 1" }));
}

#[tokio::test]
async fn a_shared_loader_on_tokios_spawn_is_refused_for_lack_of_a_tenant() {
    let (_database, pool) = crate::database_with(USERS).await;
    let strict =
        PgPool::builder((*pool.connect_options()).clone()).require_setting("app.tenant").build().unwrap();
    let shared = DataLoader::new(Names(strict.into()), tokio::spawn);
    let name = async { Ok::<_, scopepool::Error>(shared.load_one(1).await) };
    let refusal = Scope::new().setting("app.tenant", "red").run(name).await.unwrap().unwrap_err();
    assert!(refusal.to_string().contains("require_setting"), "{refusal}");
}
