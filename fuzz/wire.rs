//! Plays callers and a server of any kind against the queue.

use std::task::{Context, Poll, Waker};

use bytes::BytesMut;
use tokio_postgres::types::{Field, Kind, Type};

use super::queue::{Queue, ReplyKey, ToStop};
use super::slot::Interest;
use super::{Keep, Origin, Request, Write, decode, fit, message};
use crate::sql::{Dialect, Effects};

const REPLIES: [(u8, &[u8]); 14] = [
    (b'1', b""),
    (b'2', b""),
    (b'3', b""),
    (b'C', b"BEGIN\0"),
    (b'C', b"COMMIT\0"),
    (b'C', b"INSERT 0 1\0"),
    (b'D', b"\0\x01\0\0\0\x01a"),
    (b'E', b"SERROR\0C22012\0Mno\0\0"),
    (b'G', b"\0\0\0"),
    (b'H', b"\0\0\0"),
    (b'T', b"\0\0"),
    (b'Z', b"I"),
    (b'Z', b"T"),
    (b'Z', b"E"),
];

fn request(choice: u8) -> Request {
    let sql = ["SELECT 1", "COPY t FROM STDIN", "COPY t TO STDOUT", "COMMIT"][usize::from(choice % 4)];
    let origin = if choice & 4 == 0 { Origin::Application } else { Origin::LentClient };
    let request = if choice & 8 == 0 { Request::command(sql) } else { Request::query(sql) };
    request
        .unwrap()
        .by(origin(Effects::of(sql, Dialect::Postgres)))
        .behind(Vec::from_iter((choice > 191).then(|| Request::command("SET a = 1").unwrap())))
        .keep([Keep::Outcome, Keep::All, Keep::Stream][usize::from(choice >> 4) % 3])
}

/// Takes a part and decodes it in every way. True if it was the last.
fn read(queue: &mut Queue, key: ReplyKey) -> bool {
    let Poll::Ready(part) = queue.poll_part(key, &Context::from_waker(Waker::noop())) else { return false };
    drop(decode::first_values(&part.data));
    drop(decode::descriptions(&part.data));
    decode::copy_data(part.data, drop);
    part.end.is_some()
}

/// Nothing panics, and once the connection is closed every request ends.
pub fn wire(input: &[u8]) {
    let user_type = |kind| Type::new("t".into(), 99_999, kind, "s".into());
    let labels = user_type(Kind::Array(user_type(Kind::Range(user_type(Kind::Enum(vec!["a".into()]))))));
    fit::row_fits(
        [&user_type(Kind::Composite(vec![Field::new("f".into(), labels.clone())])), &labels].into_iter(),
        input,
    );

    let (mut queue, mut keys, mut incoming) = (Queue::new(16), Vec::new(), BytesMut::new());
    let mut rest = input;
    while let Some(&[action, choice]) = rest.split_off(..2) {
        let chosen = (!keys.is_empty()).then(|| usize::from(choice) % keys.len());
        match (action % 14, chosen) {
            (0 | 1, _) => keys.extend(queue.submit(request(choice))),
            (2, _) => {
                _ = queue.defer(
                    Request::command("BEGIN")
                        .unwrap()
                        .by([Origin::Begin, Origin::Pool][usize::from(choice % 2)]),
                )
            }
            (3, _) if choice % 4 == 0 => queue.leave_transaction(),
            (3, _) if choice % 4 == 1 => queue.stop_optional(ToStop::All),
            (3, _) if choice % 4 == 2 => _ = queue.retract(u64::from(choice >> 2)),
            (3, _) => _ = queue.defer(Request::close("s")),
            (4, Some(index)) if read(&mut queue, keys[index]) => _ = keys.swap_remove(index),
            (5, Some(index)) => queue.leave(
                keys.swap_remove(index),
                [Interest::Optional, Interest::Abandoned][usize::from(choice >> 7)],
            ),
            (6, Some(index)) => queue.end_copy(keys[index], choice > 127),
            (7, _) => incoming.extend_from_slice(rest.split_off(..usize::from(choice)).unwrap_or_default()),
            (12, _) => {
                let write = Write::new(std::panic::Location::caller(), None).cached(choice > 127);
                keys.extend(queue.write(request(0), write, || None).ok().flatten())
            }
            (13, _) if choice % 2 == 0 => queue.discard_after(u64::from(choice >> 2)),
            (13, _) => _ = queue.defer(Request::command("SAVEPOINT s").unwrap().by(Origin::Savepoint)),
            (8, _) => message::put(
                &mut incoming,
                b"DETtCNAS"[usize::from(choice % 8)],
                &[rest.split_off(..usize::from(choice >> 3)).unwrap_or_default()],
            ),
            _ => {
                let (tag, body) = REPLIES[usize::from(choice) % REPLIES.len()];
                message::put(&mut incoming, tag, &[body]);
            }
        }
        queue.receive(&mut incoming);
        queue.take_async_messages().iter().for_each(|message| drop(decode::async_message(message)));
        if action < 128 {
            let mut out = BytesMut::new();
            queue.dispatch(&mut out);
            assert_eq!(
                message::Message::all(&out).map(|message| message.bytes().len()).sum::<usize>(),
                out.len()
            );
        }
    }
    queue.close(crate::Error::other("the end"), true);
    for key in keys {
        assert!((0..100).any(|_| read(&mut queue, key)));
    }
    assert!(
        !queue.has_replies_due() && !queue.has_unwanted() && !queue.has_deferred() && !queue.has_writes()
    );
}
