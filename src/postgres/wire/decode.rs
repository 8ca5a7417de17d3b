//! Decodes the bytes of a reply into the driver's values, in the task that wants them.
//!
//! tokio-postgres has no public constructors for those values. So each thread runs a dummy query on an in-memory
//! [`Offline`] client, and feeds it the server's real reply.

use std::cell::Cell;
use std::future::Future;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use tokio_postgres::types::Type;
use tokio_postgres::{AsyncMessage, Client, SimpleQueryMessage, Statement};

use super::message::{Message, NO_PARAMETERS, PARSE_COMPLETE, READY, garbled};
use super::offline::Offline;
use super::request::check_parameter_count;
use crate::Error;

type Decoder = Box<(Client, Offline)>;

/// A decoder that has been fed more than this at once is dropped, to free its buffers.
const LARGE: usize = 1 << 20;

thread_local! {
    static DECODER: Cell<Option<Decoder>> = const { Cell::new(None) };
}

/// Lends this thread's decoder. It is kept only if `work` succeeds, as a failure may leave it out of step.
fn with_decoder<T>(
    size: usize,
    work: impl FnOnce(&Client, &mut Offline) -> Result<T, Error>,
) -> Result<T, Error> {
    let kept = DECODER.try_with(Cell::take).ok().flatten();
    let mut decoder = kept.unwrap_or_else(|| Box::new(Offline::open(&[])));
    let output = work(&decoder.0, &mut decoder.1)?;
    if size <= LARGE {
        let _thread_is_ending = DECODER.try_with(|kept| kept.set(Some(decoder)));
    }
    Ok(output)
}

/// Runs `question`, which makes one dummy request, and feeds the driver `answer` and a ReadyForQuery as the reply.
fn replay<'a, T>(
    driver: &mut Offline,
    question: impl Future<Output = Result<T, tokio_postgres::Error>>,
    answer: impl IntoIterator<Item = &'a [u8]>,
) -> Result<T, Error> {
    let (mut question, cx) = (pin!(question), &mut Context::from_waker(Waker::noop()));
    if question.as_mut().poll(cx).is_ready() || driver.poll(cx).is_ready() {
        return Err(unreadable());
    }
    driver.take_written();
    driver.show(answer.into_iter().chain([READY]));
    // The driver passes on a few message batches at a time, and can hold the last one back until the next poll.
    for _ in 0..2 {
        loop {
            let is_broken = driver.poll(cx).is_ready();
            match question.as_mut().poll(cx) {
                Poll::Ready(output) => return output.map_err(|_| unreadable()),
                Poll::Pending if is_broken => return Err(unreadable()),
                Poll::Pending if !driver.has_unread() => break,
                Poll::Pending => {}
            }
        }
    }
    Err(unreadable())
}

pub(crate) fn unreadable() -> Error {
    garbled("a reply that the driver cannot read")
}

/// The messages in `data` that have one of these tags.
pub(super) fn only<'a>(tags: &'static [u8], data: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    Message::all(data).filter(|message| tags.contains(&message.tag())).map(Message::bytes)
}

/// The description of the columns in a part of a reply, which comes before any row.
pub(crate) fn description_in(data: &[u8]) -> Option<&[u8]> {
    let mut before_rows = Message::all(data).take_while(|message| !message.is_row());
    before_rows.find(|message| b"Tn".contains(&message.tag())).map(Message::bytes)
}

/// The descriptions of the parameters and of the columns in the reply to a prepare.
pub(crate) fn descriptions(data: &[u8]) -> Result<(&[u8], &[u8]), Error> {
    let (params, columns) = only(b"t", data).next().zip(description_in(data)).ok_or_else(unreadable)?;
    // The server's own 16-bit count of the parameters can overflow, so the count comes from the message's length.
    check_parameter_count(params.len().saturating_sub(7) / 4)?;
    Ok((params, columns))
}

/// The types in a description of parameters, if they are all built in.
pub(crate) fn built_in_params(description: &[u8]) -> Option<Box<[Type]>> {
    description.get(7..)?.as_chunks().0.iter().map(|oid| Type::from_oid(u32::from_be_bytes(*oid))).collect()
}

/// The driver's statement for a description of columns whose types are all built in, and so need no look-up.
pub(super) fn built_in_columns(description: &[u8]) -> Result<Statement, Error> {
    // This needs its own decoder, because a statement sends its connection a Close when it is dropped.
    let (client, mut driver) = Offline::open(&[]);
    replay(&mut driver, client.prepare(""), [PARSE_COMPLETE, NO_PARAMETERS, description])
}

/// Reads the reply to a simple query, in however many parts it comes.
#[derive(Default)]
pub(crate) struct SimpleResults {
    /// The latest description of columns.
    columns: Vec<u8>,
}

impl SimpleResults {
    pub fn read(&mut self, data: &[u8], each: impl FnMut(SimpleQueryMessage)) -> Result<(), Error> {
        let answer = [&self.columns[..]].into_iter().chain(only(b"TDCI", data));
        let results =
            with_decoder(data.len(), |client, driver| replay(driver, client.simple_query(""), answer))?;
        results.into_iter().skip(usize::from(!self.columns.is_empty())).for_each(each);
        if let Some(columns) = only(b"T", data).last() {
            self.columns = columns.to_vec();
        }
        Ok(())
    }
}

/// The pieces of a `COPY … TO STDOUT` in `data`.
pub(crate) fn copy_data(data: BytesMut, each: impl FnMut(Bytes)) {
    let data = data.freeze();
    only(b"d", &data).map(|message| data.slice_ref(&message[5..])).for_each(each);
}

/// The error that an ErrorResponse reports.
pub(super) fn error(message: Message<'_>) -> Error {
    let decoded = with_decoder(message.bytes().len(), |client, driver| {
        let query = async { Ok(client.batch_execute("").await.err()) };
        let error = replay(driver, query, [message.bytes()])?;
        error.filter(|error| error.as_db_error().is_some()).ok_or_else(unreadable)
    });
    decoded.map_or_else(|unreadable| unreadable, Error::from)
}

/// A notice or a notification.
pub(super) fn async_message(message: &[u8]) -> Result<AsyncMessage, Error> {
    with_decoder(message.len(), |_, driver| {
        driver.show([message]);
        match driver.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(Ok(async_message))) => Ok(async_message),
            _ => Err(unreadable()),
        }
    })
}

/// The first value of each row in the reply to a simple query, without the nulls.
pub(crate) fn first_values(reply: &[u8]) -> Result<Vec<String>, Error> {
    let mut query_values = Vec::new();
    SimpleResults::default().read(reply, |result| {
        if let SimpleQueryMessage::Row(row) = result {
            query_values.extend(row.try_get(0).ok().flatten().map(String::from));
        }
    })?;
    Ok(query_values)
}
