//! MySQL's framing, and how to make it fail a command.

use super::link::{self, Spoiled};
use super::{Counted, Kind, Trip};

const QUIT: u8 = 0x01;
const QUERY: u8 = 0x03;
const PREPARE: u8 = 0x16;
const EXECUTE: u8 = 0x17;
/// Fails as a statement does that `KILL QUERY` has stopped.
const INTERRUPT: &str =
    "SIGNAL SQLSTATE '70100' SET MYSQL_ERRNO = 1317, MESSAGE_TEXT = 'Query execution was interrupted'";
/// Errors that a server, a cluster or a proxy can give for a commit that has taken effect, and some that nobody knows.
const AFTER_A_COMMIT: [u16; 8] = [1180, 3100, 3101, 2013, 1105, 1999, 4242, 7777];

#[derive(Default)]
pub(super) struct Codec {
    connection: Option<u32>,
    /// How many more of the server's packets pass, before one is replaced by the error with this number.
    replaces_after: Option<(usize, u16)>,
}

fn packet(sequence: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_le_bytes()[..3], &[sequence], payload].concat()
}

fn text(message: &[u8]) -> String {
    String::from_utf8_lossy(&message[5..]).into()
}

impl link::Codec for Codec {
    fn request_length(&self, bytes: &[u8]) -> Option<usize> {
        Self::reply_length(bytes)
    }

    fn reply_length(bytes: &[u8]) -> Option<usize> {
        let &[a, b, c, _sequence] = bytes.first_chunk()?;
        Some(4 + u32::from_le_bytes([a, b, c, 0]) as usize)
    }

    fn read_request(&mut self, message: &[u8]) -> Option<Counted> {
        // A command is the first packet of its exchange. The packets of a login never are.
        let &[_, _, _, 0, command] = message.first_chunk()? else { return None };
        let (summary, kind) = match command {
            QUIT => return None,
            QUERY => {
                let sql = text(message);
                let commits = sql.ends_with("COMMIT");
                let kind = Kind::Run { has_several: sql.contains("; "), can_fail_late: commits, commits };
                (format!("Query {sql:.70}"), kind)
            }
            PREPARE => (format!("Prepare {:.70}", text(message)), Kind::Other),
            EXECUTE => {
                ("Execute".into(), Kind::Run { has_several: false, can_fail_late: false, commits: false })
            }
            other => (format!("Command {other:#04x}"), Kind::Other),
        };
        Some(Counted { summary, kind })
    }

    fn spoil(&mut self, message: &[u8], trip: Trip) -> Spoiled {
        let sql = text(message);
        let sql = match (trip, sql.rsplit_once("; ")) {
            (Trip::ErrorAfter | Trip::StrangeReply(_), _) => {
                let choice =
                    if let Trip::StrangeReply(choice) = trip { choice % AFTER_A_COMMIT.len() } else { 0 };
                // Each statement before the COMMIT returns no rows, and so is answered by one packet.
                self.replaces_after = Some((sql.matches("; ").count(), AFTER_A_COMMIT[choice]));
                return Spoiled::Into(message.into());
            }
            (Trip::CancelLast, Some((others, _))) => format!("{others}; {INTERRUPT}"),
            _ => INTERRUPT.into(),
        };
        Spoiled::Into(packet(0, &[&[QUERY], sql.as_bytes()].concat()))
    }

    fn read_reply(&mut self, message: &[u8], out: &mut Vec<u8>) {
        // In the server's greeting, the connection's id follows the NUL that ends the version.
        self.connection = self.connection.or_else(|| {
            let end = message[4..].iter().position(|byte| *byte == 0)?;
            Some(u32::from_le_bytes(*message[4 + end + 1..].first_chunk()?))
        });
        match self.replaces_after.take() {
            Some((0, number)) => {
                return out.extend(packet(
                    message[3],
                    &[b"\xff", &number.to_le_bytes()[..], b"#HY000made up"].concat(),
                ));
            }
            // An error ends the reply.
            Some((more, number)) if message[4] != 0xff => self.replaces_after = Some((more - 1, number)),
            _ => {}
        }
        out.extend_from_slice(message);
    }

    fn session(&self) -> u32 {
        self.connection.unwrap_or_default()
    }
}
