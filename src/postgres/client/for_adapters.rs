//! What the Diesel adapter needs of the native manager beyond its public API.

use std::sync::Arc;

use super::caller::Caller;
pub use super::streams::add_up_waits;
use crate::context::ContextExt;
use crate::handle::Occupancy;
use crate::postgres::errors::code_in;
use crate::postgres::session::Query;
use crate::rules::codes::Staleness;
use crate::rules::postgres::literal;
use crate::{Context, Error, ErrorKind, Handle, Postgres};

/// Starts each session in UTC. Unlike a `SET`, that passes a pooler and outlasts a reset.
pub fn in_utc(mut manager: Postgres) -> Postgres {
    let settings = &mut Arc::make_mut(&mut manager.target).settings;
    settings.retain(|(name, _)| *name != "timezone");
    settings.push(("timezone", "UTC".into()));
    manager
}

/// Uses the line that got the handle as each statement's call site, for a library that sends statements from its own
/// code.
pub fn called_by_library(handle: &Handle<Postgres>) -> Caller<'_> {
    handle.called_from(Some(handle.call_site()))
}

/// Returns the OIDs of a type and of its array, and whether they were cached from an earlier call.
pub async fn type_ids(
    handle: &Handle<Postgres>,
    schema: Option<&str>,
    name: &str,
) -> Result<([u32; 2], bool), Error> {
    // Naming a type in SQL needs a privilege on its schema, and querying the catalogs does not.
    let condition = match schema {
        Some(schema) => format!("nspname = {} AND typname = {}", literal(schema), literal(name)),
        None => format!("t.oid = pg_catalog.to_regtype(pg_catalog.quote_ident({}))", literal(name)),
    };
    let sql = format!(
        "SELECT t.oid, typarray FROM pg_catalog.pg_type t \
         JOIN pg_catalog.pg_namespace n ON n.oid = typnamespace WHERE {condition}"
    );
    // The statement cache keeps the statement, and with it the OIDs, for as long as the name means the same type.
    let statement = handle.prepared(Query::new(&sql)).await?;
    if let Some(ids) = statement.type_ids.get() {
        return Ok((*ids, true));
    }
    let missing =
        || Error::plain(ErrorKind::Database, format!("type {name:?} does not exist")).with_sqlstate("42704");
    let row = handle.called_from(None).query_opt(&sql, &[]).await?.ok_or_else(missing)?;
    let ids = [row.try_get(0)?, row.try_get(1)?];
    Ok((*statement.type_ids.get_or_init(|| ids), false))
}

/// Clears the cached OIDs if `error` could come from a type that was dropped and created again, and then returns the
/// error as retryable.
pub async fn doubt_type_ids(handle: &Handle<Postgres>, error: &Error) -> Option<Error> {
    let staleness = code_in(error)?.staleness(false, None, true).filter(|it| *it == Staleness::Outdated)?;
    let mut lease = handle.lease(Occupancy::Brief).await.ok()?;
    lease.connection().0.invalidate_cache(staleness);
    lease.only_reads();
    lease.release();
    Some(staleness.mark(error.clone())).inspect(|error| Context::current().note_conflict(error))
}
