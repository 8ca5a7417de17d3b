//! Turning the bytes of rows into the driver's `Row`s.
//!
//! Each thread keeps an [`Offline`] driver for each of the last few sets of columns that it has read,
//! in the middle of a result that never ends. Starting a result for each reply instead would make a
//! point read a quarter dearer, in instructions.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Buf, BytesMut};
use futures_util::StreamExt;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Column, Row, RowStream, Statement};

use super::decode::{LARGE, description_in, only, unreadable};
use super::fit;
use super::message::{BIND_COMPLETE, Message, READY};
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
        let other = description_in(reply).filter(|other| columns(other).ne(columns(&self.description)));
        let fits = |row: &[u8]| fit::row_fits(self.statement.columns().iter().map(Column::type_), &row[5..]);
        other.or_else(|| (self.can_be_altered && !only(b"D", reply).all(fits)).then_some(&self.description))
    }

    /// Shows `each` the rows in a part of a reply.
    pub fn read(self: &Arc<Self>, data: BytesMut, mut each: impl FnMut(Row)) -> Result<(), Error> {
        let mut rows = Rows::new(self.clone());
        rows.feed(data)?;
        rows.try_for_each(|row| row.map(&mut each))
    }

    fn reads_like(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.is_universal && self.description == other.description
    }
}

/// Makes each row of a result when it is asked for. A reader that drops one row before it takes the next then reuses
/// the same memory.
pub(crate) struct Rows {
    columns: Arc<Columns>,
    /// It is taken from the thread's own at the first row, and goes back to those when this drops.
    decoder: Option<Decoder>,
    /// How many rows the decoder has been given and has not yet made.
    due: usize,
    /// Whether the decoder's buffers have grown too large to be kept.
    is_swollen: bool,
}

impl Rows {
    pub fn new(columns: Arc<Columns>) -> Self {
        Self { columns, decoder: None, due: 0, is_swollen: false }
    }

    /// Adds the next part of the reply, in which nothing stands between the rows.
    pub fn feed(&mut self, mut data: BytesMut) -> Result<(), Error> {
        let is_row = |message: &Message<'_>| message.tag() == b'D';
        data.advance(Message::all(&data).take_while(|it| !is_row(it)).map(|it| it.bytes().len()).sum());
        let rows = Message::all(&data).take_while(is_row);
        let (count, length) =
            rows.fold((0, 0), |(count, length), row| (count + 1, length + row.bytes().len()));
        if count > 0 {
            data.truncate(length);
            let decoder = self.decoder.take().map_or_else(|| Decoder::for_columns(&self.columns), Ok)?;
            self.decoder.insert(decoder).driver.give(data);
            self.due += count;
            self.is_swollen |= length > LARGE;
        }
        Ok(())
    }
}

/// It gives the rows that have been fed so far, and goes on when more are fed.
impl Iterator for Rows {
    type Item = Result<Row, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.due = self.due.checked_sub(1)?;
        let row = self.decoder.as_mut()?.next_row();
        if row.is_err() {
            (self.decoder, self.due) = (None, 0);
        }
        Some(row)
    }
}

impl Drop for Rows {
    fn drop(&mut self) {
        if let Some(decoder) = self.decoder.take().filter(|_| self.due == 0 && !self.is_swollen) {
            with_decoders(|kept| {
                kept.drain(..(kept.len() + 1).saturating_sub(KEPT));
                kept.push(decoder);
            });
        }
    }
}

/// While the thread is ending, `work` sees no decoders, and those that it adds are dropped.
fn with_decoders<T>(work: impl FnOnce(&mut Vec<Decoder>) -> T) -> T {
    let mut kept = DECODERS.try_with(Cell::take).unwrap_or_default();
    let output = work(&mut kept);
    let _thread_is_ending = DECODERS.try_with(|decoders| decoders.set(kept));
    output
}

struct Decoder {
    columns: Arc<Columns>,
    client: Client,
    driver: Box<Offline>,
    rows: Pin<Box<RowStream>>,
}

impl Decoder {
    /// Takes one of the thread's own, or makes one.
    fn for_columns(columns: &Arc<Columns>) -> Result<Self, Error> {
        with_decoders(|kept| match kept.iter().rposition(|decoder| decoder.columns.reads_like(columns)) {
            Some(index) => Ok(kept.remove(index)),
            None => Self::new(columns.clone(), (kept.len() == KEPT).then(|| kept.remove(0))),
        })
    }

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
            let mut start = pin!(client.query_raw(columns.statement(), [0; 0]));
            let _asked = (start.as_mut().poll(cx), driver.poll(cx), driver.take_written());
            driver.show([BIND_COMPLETE]);
            let (Poll::Pending, Poll::Ready(Ok(rows))) = (driver.poll(cx), start.poll(cx)) else {
                return Err(unreadable());
            };
            Box::pin(rows)
        };
        Ok(Self { columns, client, driver, rows })
    }

    fn next_row(&mut self) -> Result<Row, Error> {
        let cx = &mut Context::from_waker(Waker::noop());
        let mut next = self.rows.poll_next_unpin(cx);
        if next.is_pending() && self.driver.poll(cx).is_pending() {
            next = self.rows.poll_next_unpin(cx);
        }
        let Poll::Ready(Some(Ok(row))) = next else { return Err(unreadable()) };
        Ok(row)
    }
}
