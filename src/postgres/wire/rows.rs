//! Decodes the bytes of rows into the driver's `Row`s.
//!
//! Each thread keeps an [`Offline`] driver for each of the last few sets of columns that it has read, and each driver
//! stays in the middle of an endless dummy result. Starting a new result for each reply would cost a point read a
//! quarter more instructions.

use std::cell::RefCell;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Buf, BytesMut};
use futures_util::StreamExt;
use hashlink::LruCache;
use tokio_postgres::{Client, Row, RowStream};

use super::columns::{Columns, KEPT};
use super::decode::unreadable;
use super::inbox::PART;
use super::message::{BIND_COMPLETE, Message, READY};
use super::offline::Offline;
use crate::Error;

thread_local! {
    static DECODERS: RefCell<LruCache<Arc<Columns>, Decoder>> = RefCell::new(LruCache::new(KEPT));
}

/// Decodes each row of a result on demand. A reader that drops one row before it takes the next then reuses the same
/// memory.
pub(crate) struct Rows {
    columns: Arc<Columns>,
    /// It is taken from the thread's cache at the first row, and goes back there on drop.
    decoder: Option<Decoder>,
    /// How many rows the decoder has been fed and has not yet returned.
    due: usize,
    /// Whether the decoder's buffers have grown too large to be kept.
    is_oversized: bool,
}

impl Columns {
    /// Calls `each` with the rows in a part of a reply.
    pub fn read(self: &Arc<Self>, data: BytesMut, mut each: impl FnMut(Row)) -> Result<(), Error> {
        let mut rows = Rows::new(self.clone());
        rows.feed(data)?;
        rows.try_for_each(|row| row.map(&mut each))
    }
}

impl Rows {
    pub fn new(columns: Arc<Columns>) -> Self {
        Self { columns, decoder: None, due: 0, is_oversized: false }
    }

    /// Adds the next part of the reply, which must have no other messages between its rows.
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
            self.is_oversized |= length > PART;
        }
        Ok(())
    }

    /// Decodes the next row, when the driver has none ready. `is_pending` says that the driver has not failed.
    fn decode_more(&mut self, is_pending: bool) -> Result<Row, Error> {
        let cx = &mut Context::from_waker(Waker::noop());
        if let Some(decoder) = self.decoder.as_mut().filter(|_| is_pending)
            && decoder.driver.poll(cx).is_pending()
            && let Poll::Ready(Some(Ok(row))) = decoder.rows.poll_next_unpin(cx)
        {
            return Ok(row);
        }
        (self.decoder, self.due) = (None, 0);
        Err(unreadable())
    }
}

/// It yields the rows that have been fed so far, and resumes when more are fed.
impl Iterator for Rows {
    type Item = Result<Row, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.due = self.due.checked_sub(1)?;
        let (decoder, cx) = (self.decoder.as_mut()?, &mut Context::from_waker(Waker::noop()));
        match decoder.rows.poll_next_unpin(cx) {
            Poll::Ready(Some(Ok(row))) => Some(Ok(row)),
            other => Some(self.decode_more(other.is_pending())),
        }
    }
}

impl Drop for Rows {
    fn drop(&mut self) {
        if let Some(decoder) = self.decoder.take().filter(|_| self.due == 0 && !self.is_oversized) {
            let _thread_is_ending =
                DECODERS.try_with(|kept| kept.borrow_mut().insert(self.columns.clone(), decoder));
        }
    }
}

struct Decoder {
    client: Client,
    driver: Box<Offline>,
    rows: Pin<Box<RowStream>>,
}

impl Decoder {
    /// Takes a decoder for these columns from the thread's cache, or creates one.
    fn for_columns(columns: &Arc<Columns>) -> Result<Self, Error> {
        let take = |kept: &RefCell<LruCache<Arc<Columns>, Self>>| {
            let mut kept = kept.borrow_mut();
            kept.remove(columns).map(Ok).unwrap_or_else(|| {
                let evicted = if kept.len() == KEPT { kept.remove_lru() } else { None };
                Self::new(columns, evicted.map(|(_, decoder)| decoder))
            })
        };
        DECODERS.try_with(take).unwrap_or_else(|_thread_is_ending| Self::new(columns, None))
    }

    fn new(columns: &Columns, used: Option<Self>) -> Result<Self, Error> {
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
        Ok(Self { client, driver, rows })
    }
}
