//! `#[transactional]`, on each kind of function, and beside the attributes and the frameworks that it must go with.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use harness::http::{call, listen};
use scopepool::postgres::driver::Client;
use scopepool::{Context, Error, ErrorKind, PgPool, Transaction, transaction, transactional};
use tracing::instrument;

const SCHEMA: &str = "CREATE TABLE t (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)";
const CONFLICT: &str = "DO $$ BEGIN RAISE serialization_failure; END $$";

async fn set_up() -> (harness::Database, Client, PgPool) {
    let (database, outside) = crate::watched_database(SCHEMA).await;
    let pool = PgPool::builder(scopepool::Postgres::from_url(&database.url()).unwrap())
        .require_context(false)
        .build()
        .unwrap();
    (database, outside, pool)
}

async fn stored(outside: &Client) -> Vec<i32> {
    outside.query_scalar("SELECT id FROM t ORDER BY id", &[]).await.unwrap()
}

/// Writes `id`, and then fails if it is negative.
async fn write(pool: &PgPool, id: i32) -> Result<(), Error> {
    pool.execute("INSERT INTO t VALUES ($1)", &[&id]).await?;
    if id < 0 { Err(Error::other("negative")) } else { Ok(()) }
}

type AnyError = Box<dyn std::error::Error + Send + Sync>;

#[transactional]
async fn parse_and_write(pool: &PgPool, ids: &[&str]) -> Result<Box<dyn Display + Send>, AnyError> {
    for id in ids {
        if id.is_empty() {
            return Ok(Box::new("stopped"));
        }
        write(pool, id.parse()?).await?;
    }
    Ok(Box::new(ids.len()))
}

#[transactional]
async fn opaque<T: Into<i32> + Send>(pool: &PgPool, id: T) -> Result<impl Display, Error> {
    write(pool, id.into()).await?;
    Ok("written")
}

#[tokio::test]
async fn a_body_works_as_in_any_function_and_its_future_is_send() {
    let (_database, outside, pool) = set_up().await;
    let work = async move {
        assert_eq!(parse_and_write(&pool, &["1", "2"]).await.unwrap().to_string(), "2");
        assert_eq!(parse_and_write(&pool, &["3", "", "7"]).await.unwrap().to_string(), "stopped");
        assert!(parse_and_write(&pool, &["8", "eight"]).await.is_err());
        assert_eq!(opaque(&pool, 4u8).await.unwrap().to_string(), "written");
        let joined = transaction(async { opaque(&pool, 9).await.map(drop).and(write(&pool, -1).await) });
        joined.await.unwrap_err();
    };
    tokio::spawn(work).await.unwrap();
    assert_eq!(stored(&outside).await, [1, 2, 3, 4]);
}

#[transactional(isolation = Serializable, read_only, deferrable, setting("app.tenant", tenant), setting("app.user", user))]
async fn modes(pool: &PgPool, tenant: String, user: u32) -> Result<String, Error> {
    let names = [
        "transaction_isolation",
        "transaction_read_only",
        "transaction_deferrable",
        "app.tenant",
        "app.user",
    ];
    let values = "SELECT current_setting(name) FROM unnest($1::text[]) AS name";
    Ok(tenant + ": " + &pool.query_scalar::<String, _>(values, &[&&names[..]]).await?.join(" "))
}

#[transactional(propagation = RequiresNew, timeout = Duration::from_secs(60), read_only = id == 0)]
async fn audit(pool: &PgPool, id: i32) -> Result<(), Error> {
    write(pool, id).await
}

#[transactional(timeout = "1s 50ms")]
async fn never_ends() -> Result<(), Error> {
    std::future::pending().await
}

#[tokio::test]
async fn the_options_are_those_of_a_transaction() {
    let (_database, outside, pool) = set_up().await;
    assert_eq!(modes(&pool, "it's".into(), 7).await.unwrap(), "it's: serializable on on it's 7");
    transaction(async { audit(&pool, 1).await.and(write(&pool, -1).await) }).await.unwrap_err();
    assert_eq!(audit(&pool, 0).await.unwrap_err().sqlstate(), Some("25006"));
    assert_eq!(stored(&outside).await, [1]);
    let error = never_ends().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Timeout && error.to_string().contains("1.05s"), "{error}");
}

struct Store {
    pool: PgPool,
    attempts: AtomicU32,
}

struct NotClone;

impl Store {
    /// Writes `id`, and has a conflict at every other call.
    async fn write_at_second_try(&self, id: i32) -> Result<(), Error> {
        write(&self.pool, id).await?;
        let has_conflict = self.attempts.fetch_add(1, Relaxed).is_multiple_of(2);
        if has_conflict { self.pool.batch_execute(CONFLICT).await } else { Ok(()) }
    }

    #[transactional(retry = 1)]
    async fn pop(
        self: Arc<Self>,
        mut ids: Vec<i32>,
        (label, _): (&str, NotClone),
        _guard: NotClone,
    ) -> Result<String, Error> {
        self.write_at_second_try(ids.pop().unwrap()).await?;
        Ok(format!("{label} {ids:?}"))
    }

    #[transactional]
    async fn replace(&mut self, id: i32) -> Result<&mut AtomicU32, Error> {
        write(&self.pool, id).await?;
        Ok(&mut self.attempts)
    }
}

trait Native: Sync {
    fn pool(&self) -> &PgPool;
    async fn own(&self, id: i32) -> Result<(), Error>;

    #[transactional]
    fn provided(&self, id: i32) -> impl Future<Output = Result<(), Error>> + Send {
        async move { write(self.pool(), id).await }
    }
}

impl Native for Store {
    fn pool(&self) -> &PgPool {
        &self.pool
    }

    #[instrument(skip(self), err)]
    #[transactional(retry = 1)]
    async fn own(&self, id: i32) -> Result<(), Error> {
        self.write_at_second_try(id).await
    }
}

#[async_trait]
trait Boxed: Sync {
    async fn once(&self, id: i32) -> Result<(), AnyError>;
    async fn twice(&self, id: i32, note: String) -> Result<String, Error>;

    #[transactional]
    async fn is_inside(&self) -> Result<bool, Error> {
        Ok(Context::current().in_transaction())
    }
}

#[async_trait]
impl Boxed for Store {
    #[transactional]
    #[instrument(skip(self))]
    async fn once(&self, id: i32) -> Result<(), AnyError> {
        write(&self.pool, id).await?;
        Ok(())
    }

    #[instrument(skip(self))]
    #[transactional(retry = 1, setting("app.note", note))]
    async fn twice(&self, id: i32, mut note: String) -> Result<String, Error> {
        note.push('!');
        self.write_at_second_try(id).await.map(|()| note)
    }
}

#[tokio::test]
async fn methods_have_it_in_traits_too_and_each_attempt_starts_from_the_same_arguments() {
    let (_database, outside, pool) = set_up().await;
    let mut store = Store { pool, attempts: 0.into() };
    assert!(store.replace(1).await.is_ok() && store.replace(-1).await.is_err());
    let store = Arc::new(store);
    let popped = tokio::spawn(store.clone().pop(vec![9, 2], ("left", NotClone), NotClone));
    assert_eq!(popped.await.unwrap().unwrap(), "left [9]");
    assert!(store.own(3).await.is_ok() && store.own(-3).await.is_err());
    assert!(store.provided(4).await.is_ok() && store.provided(-4).await.is_err());
    let boxed: &dyn Boxed = &*store;
    assert!(boxed.once(5).await.is_ok() && boxed.once(-5).await.is_err() && boxed.is_inside().await.unwrap());
    assert_eq!(boxed.twice(6, "hello".into()).await.unwrap(), "hello!");
    assert_eq!((stored(&outside).await, store.attempts.load(Relaxed)), (vec![1, 2, 3, 4, 5, 6], 6));
}

#[transactional]
async fn holder_and_line(pool: &PgPool) -> Result<(String, u32), Error> {
    let (_handle, line) = (pool.get().await?, line!());
    Ok((pool.holders()[0].to_string(), line))
}

#[tokio::test]
async fn call_sites_are_the_users_lines() {
    let (_database, _, pool) = set_up().await;
    let (holder, line) = holder_and_line(&pool).await.unwrap();
    assert!(holder.contains(&format!("transactional.rs:{line}:")), "{holder}");
}

fn internal(error: Error) -> (StatusCode, String) {
    (StatusCode::INTERNAL_SERVER_ERROR, format!("{:?}", error.kind()))
}

#[transactional(retry = 2, map_err = internal)]
async fn for_axum(
    State(pool): State<PgPool>,
    Path(id): Path<i32>,
) -> Result<StatusCode, (StatusCode, String)> {
    write(&pool, id).await.map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    Ok(StatusCode::CREATED)
}

#[actix_web::post("/{id}")]
#[transactional(map_err = actix_web::error::ErrorInternalServerError)]
async fn for_actix(
    pool: actix_web::web::Data<PgPool>,
    id: actix_web::web::Path<i32>,
) -> actix_web::Result<impl actix_web::Responder> {
    // actix-web's handlers need not be `Send`.
    let id = std::rc::Rc::new(id.into_inner());
    write(&pool, *id).await.map_err(actix_web::error::ErrorBadRequest)?;
    Ok(actix_web::HttpResponse::Created())
}

#[tokio::test]
async fn handlers_keep_their_frameworks_error_types() {
    let (_database, outside, pool) = set_up().await;
    let ((axum_at, listener), (actix_at, other)) = (listen().await, listen().await);
    let app = axum::Router::new().route("/{id}", axum::routing::post(for_axum)).with_state(pool.clone());
    tokio::spawn(async { axum::serve(listener, app).await });
    let app =
        move || actix_web::App::new().app_data(actix_web::web::Data::new(pool.clone())).service(for_actix);
    tokio::spawn(actix_web::HttpServer::new(app).workers(1).listen(other.into_std().unwrap()).unwrap().run());
    for (server, id) in [(axum_at, 1), (actix_at, 2)] {
        let post = async |id: i32| call(server, &format!("POST /{id}")).await.0;
        assert_eq!(
            [post(id).await, post(-id).await, post(id).await],
            [201, 400, 500],
            "the last commit fails"
        );
    }
    assert_eq!(stored(&outside).await, [1, 2]);
}

#[tokio::test]
async fn run_with_converts_only_the_pools_own_errors() {
    let (_database, outside, pool) = set_up().await;
    let run = async |id| {
        let body =
            async { write(&pool, id).await.map_err(|error| (StatusCode::BAD_REQUEST, error.to_string())) };
        Transaction::new().run_with(body, internal).await.map_err(|(_, text)| text)
    };
    assert_eq!(
        [run(1).await, run(-1).await, run(1).await],
        [Ok(()), Err("negative".into()), Err("RolledBack".into())]
    );
    assert_eq!(stored(&outside).await, [1]);
}
