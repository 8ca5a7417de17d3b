//! Turning the bytes of rows into the driver's `Row`s.
//!
//! Each thread keeps an [`Offline`] driver for each of the last few sets of columns that it has read,
//! in the middle of a result that never ends. Starting a result for each reply instead would make a
//! point read a quarter dearer, in instructions.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::StreamExt;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Column, Row, RowStream, Statement};

use super::decode::{LARGE, only, unreadable};
use super::fit;
use super::message::{BIND_COMPLETE, READY};
use super::offline::Offline;
use crate::Error;

const KEPT: usize = 16;

thread_local! {
    /// Ordered by use, with the most recent at the end.
    static DECODERS: Cell<Vec<Decoder>> = const { Cell::new(Vec::new()) };
}

/// The columns of a result.
pub(crate) struct Columns {
    /// A statement of the driver's that has these columns and no parameters.
    statement: Statement,
    /// The RowDescription that the columns were read from.
    description: Box<[u8]>,
    /// Its types are all built in, so its description means the same on any connection.
    is_universal: bool,
    can_be_altered: bool,
}

impl Columns {
    pub fn new(statement: Statement, description: &[u8]) -> Arc<Self> {
        let is_universal =
            statement.columns().iter().all(|column| Type::from_oid(column.type_().oid()).is_some());
        let can_be_altered = statement.columns().iter().any(|column| fit::can_be_altered(column.type_()));
        Arc::new(Self { statement, description: description.into(), is_universal, can_be_altered })
    }

    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    pub fn has_user_types(&self) -> bool {
        !self.is_universal
    }

    /// If a part of a reply shows that these are not its columns, the description to look up afresh.
    pub fn outdated_by<'a>(&'a self, reply: &'a [u8]) -> Option<&'a [u8]> {
        /// The 18 bytes after each name end in two for the format of the values, which may differ.
        fn columns(description: &[u8]) -> impl Iterator<Item = &[u8]> {
            let mut rest = description.get(7..).unwrap_or_default();
            std::iter::from_fn(move || {
                let (column, after) = rest.split_at_checked(rest.iter().position(|byte| *byte == 0)? + 19)?;
                rest = after;
                Some(&column[..column.len() - 2])
            })
        }
        let other = only(b"Tn", reply).next().filter(|other| columns(other).ne(columns(&self.description)));
        let fits = |row: &[u8]| fit::row_fits(self.statement.columns().iter().map(Column::type_), &row[5..]);
        other.or_else(|| (self.can_be_altered && !only(b"D", reply).all(fits)).then_some(&self.description))
    }

    /// Shows `each` the rows in `data`.
    pub fn read(self: &Arc<Self>, data: &[u8], each: impl FnMut(Row)) -> Result<(), Error> {
        let count = only(b"D", data).count();
        if count == 0 {
            return Ok(());
        }
        let mut kept = DECODERS.try_with(Cell::take).unwrap_or_default();
        let mut decoder = match kept.iter().rposition(|decoder| decoder.columns.reads_like(self)) {
            Some(index) => kept.remove(index),
            None => Decoder::new(self.clone(), (kept.len() == KEPT).then(|| kept.remove(0)))?,
        };
        decoder.driver.show(only(b"D", data));
        decoder.take(count, each)?;
        kept.extend((data.len() <= LARGE).then_some(decoder));
        let _thread_is_ending = DECODERS.try_with(|decoders| decoders.set(kept));
        Ok(())
    }

    fn reads_like(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.is_universal && self.description == other.description
    }
}

struct Decoder {
    columns: Arc<Columns>,
    client: Client,
    driver: Box<Offline>,
    rows: Pin<Box<RowStream>>,
}

impl Decoder {
    fn new(columns: Arc<Columns>, used: Option<Self>) -> Result<Self, Error> {
        let (client, mut driver) = match used {
            Some(Self { client, driver, .. }) => {
                driver.show([READY]);
                (client, driver)
            }
            None => {
                let (client, driver) = Offline::open(&[]);
                (client, Box::new(driver))
            }
        };
        let cx = &mut Context::from_waker(Waker::noop());
        let rows = {
            let mut start = pin!(client.query_raw(&columns.statement, [0; 0]));
            let _asked = (start.as_mut().poll(cx), driver.poll(cx), driver.take_written());
            driver.show([BIND_COMPLETE]);
            let (Poll::Pending, Poll::Ready(Ok(rows))) = (driver.poll(cx), start.poll(cx)) else {
                return Err(unreadable());
            };
            Box::pin(rows)
        };
        Ok(Self { columns, client, driver, rows })
    }

    fn take(&mut self, count: usize, mut each: impl FnMut(Row)) -> Result<(), Error> {
        let cx = &mut Context::from_waker(Waker::noop());
        for taken in 0..count {
            let mut next = if taken == 0 { Poll::Pending } else { self.rows.poll_next_unpin(cx) };
            if next.is_pending() && self.driver.poll(cx).is_pending() {
                next = self.rows.poll_next_unpin(cx);
            }
            let Poll::Ready(Some(Ok(row))) = next else { return Err(unreadable()) };
            each(row);
        }
        Ok(())
    }
}
