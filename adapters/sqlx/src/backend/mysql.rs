use std::sync::Arc;

use scopepool::adapter::Dialect;
use scopepool::rules::codes::Code;
use scopepool::{Credentials, Error};
use sqlx::error::DatabaseError;
use sqlx::mysql::{MySqlConnectOptions, MySqlDatabaseError, MySqlRow};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, MySql, MySqlConnection, Row};

use super::{Backend, Driver, Pending, Stop};

const TOO_MANY_CONNECTIONS: u16 = 1040;
const SHUTTING_DOWN: u16 = 1053;
const TOO_MANY_OF_THIS_USER: u16 = 1203;
/// With other values, which can be the server's defaults, a lone statement would start a transaction and be lost.
const AUTOCOMMIT: &str = "SET SESSION autocommit = 1, SESSION completion_type = 0";

fn number(error: &dyn DatabaseError) -> Option<u16> {
    error.as_error().downcast_ref().map(MySqlDatabaseError::number)
}

impl Backend for MySql {}

impl Driver for MySql {
    const DIALECT: Dialect = Dialect::MySql;

    executor_methods!();

    fn size(row: &MySqlRow) -> usize {
        let length = |column| row.try_get_unchecked::<Option<&[u8]>, _>(column).ok()?.map(<[u8]>::len);
        (0..row.len()).map(|column| 24 + length(column).unwrap_or(0)).sum()
    }

    fn code(error: &dyn DatabaseError) -> Option<Code<'_>> {
        number(error).map(Code::MySql)
    }

    fn refuses_for_now(error: &dyn DatabaseError) -> bool {
        matches!(number(error), Some(TOO_MANY_CONNECTIONS | SHUTTING_DOWN | TOO_MANY_OF_THIS_USER))
    }

    fn sign_on(
        options: MySqlConnectOptions,
        credentials: &Credentials,
    ) -> Result<MySqlConnectOptions, Error> {
        Ok(options.username(credentials.user()).password(credentials.password()))
    }

    fn set_up(connection: &mut MySqlConnection, options: MySqlConnectOptions) -> Pending<'_, Arc<dyn Stop>> {
        Box::pin(async move {
            sqlx::raw_sql(AUTOCOMMIT).execute(&mut *connection).await?;
            let (id, server) = identify(connection).await?;
            Ok(Arc::new(Thread { options, id, server }) as _)
        })
    }
}

struct Thread {
    options: MySqlConnectOptions,
    id: u64,
    server: String,
}

/// The connection's id, and a name for the server within which that is unique.
async fn identify(connection: &mut MySqlConnection) -> sqlx::Result<(u64, String)> {
    const OWN: &str = "SELECT CONNECTION_ID(), CONCAT(@@hostname, ':', @@port, ':', @@server_id)";
    let row = sqlx::raw_sql(OWN).fetch_all(connection).await?.pop().ok_or(sqlx::Error::RowNotFound)?;
    Ok((row.try_get_unchecked(0)?, row.try_get_unchecked(1)?))
}

impl Stop for Thread {
    fn stop(&self) -> Pending<'_, ()> {
        Box::pin(async move {
            let mut second = self.options.connect().await?;
            // Ids only grow until the server restarts.
            if !matches!(identify(&mut second).await?, (id, server) if id > self.id && server == self.server)
            {
                return Err(sqlx::Error::Protocol("a second connection reached another server".into()));
            }
            sqlx::raw_sql(AssertSqlSafe(format!("KILL QUERY {}", self.id))).execute(&mut second).await?;
            second.close().await
        })
    }
}
