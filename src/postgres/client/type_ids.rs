//! The OIDs of the application's own types, for an adapter that encodes its parameters itself.

use crate::handle::Occupancy;
use crate::postgres::errors::code_in;
use crate::postgres::session::Query;
use crate::rules::codes::Suspicion;
use crate::rules::postgres::literal;
use crate::{Context, Error, ErrorKind, Handle, Postgres};

impl Handle<Postgres> {
    /// The OIDs of a type and of its array, and whether they were remembered from an earlier call. This is for the
    /// project's own adapters.
    #[doc(hidden)]
    pub async fn type_ids(&self, schema: Option<&str>, name: &str) -> Result<([u32; 2], bool), Error> {
        // A name in SQL needs a right on its schema, and the catalogs do not.
        let condition = match schema {
            Some(schema) => format!("nspname = {} AND typname = {}", literal(schema), literal(name)),
            None => format!("t.oid = pg_catalog.to_regtype(pg_catalog.quote_ident({}))", literal(name)),
        };
        let sql = format!(
            "SELECT t.oid, typarray FROM pg_catalog.pg_type t \
             JOIN pg_catalog.pg_namespace n ON n.oid = typnamespace WHERE {condition}"
        );
        // The statement cache keeps the statement, and so the answer, for as long as the name means the same.
        let statement = self.prepared(Query::new(&sql)).await?;
        if let Some(ids) = statement.type_ids.get() {
            return Ok((*ids, true));
        }
        let missing = || {
            Error::plain(ErrorKind::Database, format!("type {name:?} does not exist")).with_sqlstate("42704")
        };
        let row = self.called_from(None).query_opt(&sql, &[]).await?.ok_or_else(missing)?;
        let ids = [row.try_get(0)?, row.try_get(1)?];
        Ok((*statement.type_ids.get_or_init(|| ids), false))
    }

    /// Forgets the remembered OIDs if `error` could come from a type that has been made anew, and then returns it as
    /// retryable. This is for the project's own adapters.
    #[doc(hidden)]
    pub async fn doubt_type_ids(&self, error: &Error) -> Option<Error> {
        let suspicion =
            code_in(error)?.suspicion(false, None, true).filter(|it| *it == Suspicion::Outdated)?;
        let mut lease = self.lease(Occupancy::Brief).await.ok()?;
        lease.connection().0.heed(suspicion);
        lease.only_reads();
        lease.release();
        Some(suspicion.mark(error.clone())).inspect(|error| Context::current().note_conflict(error))
    }
}
