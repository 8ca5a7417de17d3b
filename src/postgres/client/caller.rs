//! A handle together with the call site of the method that is using it.

use std::sync::Arc;

use bytes::BytesMut;
use tokio_postgres::Row;

use super::RowStream;
use super::operation::Read;
use crate::postgres::session::{Call, Query};
use crate::postgres::wire::{Columns, Keep, Params};
use crate::runtime::CallSite;
use crate::{Error, ErrorKind, Handle, Postgres};

/// Has the handle's statement methods, and records the call site of each statement.
#[derive(Clone, Copy, Debug)]
pub struct Caller<'h> {
    pub(super) handle: &'h Handle<Postgres>,
    /// `None` for statements of the pool's own.
    call_site: Option<CallSite>,
}

impl Handle<Postgres> {
    pub(super) fn called_from(&self, call_site: Option<CallSite>) -> Caller<'_> {
        Caller { handle: self, call_site }
    }
}

impl<'h> Caller<'h> {
    /// Gives `call` this caller's call site.
    #[inline]
    pub(super) fn own<'a>(self, mut call: Call<'a>) -> Call<'a> {
        call.call_site = self.call_site;
        call
    }

    #[inline]
    pub(super) fn complete<'a, 'c, T: Default>(
        self,
        call: &'c mut Call<'a>,
        read: Read<T>,
    ) -> impl Future<Output = Result<(T, u64), Error>> + use<'h, 'a, 'c, T> {
        call.call_site = self.call_site;
        self.handle.complete(call, read)
    }

    /// Runs a statement, and returns how many rows it affected.
    pub(super) async fn count(self, call: &mut Call<'_>) -> Result<u64, Error> {
        Ok(self.complete(call, |(), _, _| Ok(())).await?.1)
    }

    pub(super) async fn all(self, call: &mut Call<'_>) -> Result<Vec<Row>, Error> {
        let read: Read<Vec<Row>> = |rows, columns, data| read_rows(columns, data, |row| rows.push(row));
        Ok(self.complete(call, read).await?.0)
    }

    pub(super) async fn at_most_one(self, call: &mut Call<'_>) -> Result<Option<Row>, Error> {
        let read: Read<(Option<Row>, u64)> = |(last, count), columns, data| {
            read_rows(columns, data, |row| (*last, *count) = (Some(row), *count + 1))
        };
        let ((last, count), _) = self.complete(call, read).await?;
        if count > 1 {
            return Err(Error::plain(
                ErrorKind::RowCount,
                format!("the query returned {count} rows where one was expected"),
            ));
        }
        Ok(last)
    }

    pub(super) async fn stream(self, query: Query<'_>, params: Params<'_>) -> Result<RowStream, Error> {
        let mut call = self.own(Call::new(query, params, Keep::Stream));
        let (operation, first) =
            self.handle.open_stream(&mut call).await.map_err(|error| call.fail(error))?;
        Ok(RowStream::new(operation.take_watch(&mut call), operation, first))
    }
}

fn read_rows(columns: Option<&Arc<Columns>>, data: BytesMut, each: impl FnMut(Row)) -> Result<(), Error> {
    columns.map_or(Ok(()), |columns| columns.read(data, each))
}
