//! Requests to the server, encoded and ready to queue.

use bytes::{BufMut, BytesMut};
use postgres_protocol::message::frontend::{self, BindError};
use tokio_postgres::types::{Format, IsNull, ToSql, Type};

use super::message::{FLUSH, LONGEST, Message};
use crate::postgres::errors::describe;
use crate::rules::postgres::Command;
use crate::sql::{Copies, Effects};
use crate::{Error, ErrorKind};

pub(crate) type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

/// The protocol counts a statement's parameters in 16 bits.
const MOST_PARAMETERS: usize = u16::MAX as usize;
/// Binds the unnamed statement, which has no parameters, with its results in binary.
const BIND_NOTHING: &[u8] = b"B\0\0\0\x0e\0\0\0\0\0\0\0\x01\0\x01";
/// Runs the unnamed portal to its end.
const EXECUTE: &[u8] = b"E\0\0\0\x09\0\0\0\0\0";
const CLOSE_PORTAL: &[u8] = b"C\0\0\0\x06P\0";
const DESCRIBE_PORTAL: &[u8] = b"D\0\0\0\x06P\0";

/// Messages for the server, without their Sync: the queue decides where that falls.
#[derive(Clone)]
pub(crate) struct Request {
    pub(super) messages: BytesMut,
    pub(super) shape: Shape,
    pub(super) origin: Origin,
    pub(super) keep: Keep,
    /// The first message with one of these tags shows that the statement has started.
    pub(super) starts_at: &'static [u8],
    /// How many of the pool's own commands its messages start with; see [`behind`](Self::behind).
    pub(super) prelude: usize,
    /// How many of the pool's own statements its SQL starts with; see [`query_after`](Self::query_after).
    pub(super) inlined: usize,
    /// Its borrower sends nothing after it, so a reset may follow it.
    pub(super) is_last: bool,
}

/// How the reply to a request ends.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Shape {
    /// It ends with its command tag, so later requests can share its Sync.
    Execute,
    /// It ends with CloseComplete, and cannot fail.
    Close,
    /// It ends at a Sync, which must follow it.
    Synced,
    /// A simple query, which needs no Sync of its own.
    Query,
    /// It ends at the Sync that follows its data.
    CopyIn,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Origin {
    Pool,
    /// The pool begins a managed transaction with it.
    Begin,
    Savepoint,
    /// The pool ends a transaction with it.
    End,
    /// It is the quick reset.
    Reset,
    Application(Effects),
    LentClient(Effects),
}

/// What is kept of a reply.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Keep {
    /// Only how it ended.
    Outcome,
    /// All of it, whether or not it is being read.
    All,
    /// All of it, but the socket is read no faster than the reply, unless other work is waiting.
    Stream,
}

/// The statement that a request runs.
#[derive(Clone, Copy)]
pub(crate) enum StatementSource<'a> {
    /// The name under which the server has it.
    Prepared(&'a str),
    /// Its SQL, which is parsed for this one use.
    Sql(&'a str),
    /// Its SQL, which the server is to parse and then keep under `name`.
    Naming { sql: &'a str, name: &'a str },
}

impl Request {
    pub(super) fn new(messages: BytesMut, shape: Shape) -> Self {
        Self {
            messages,
            shape,
            origin: Origin::Pool,
            keep: Keep::Outcome,
            starts_at: b"",
            prelude: 0,
            inlined: 0,
            is_last: false,
        }
    }

    /// Nothing but a Sync. Its reply shows that everything before it has been answered.
    pub fn sync() -> Self {
        Self::new(BytesMut::new(), Shape::Synced)
    }

    /// Any number of statements, without parameters.
    pub fn query(sql: &str) -> Result<Self, Error> {
        let mut messages = BytesMut::with_capacity(sql.len() + 6);
        check_length("the statement's text is", sql.len())?;
        frontend::query(sql, &mut messages).map_err(contains_nul)?;
        Ok(Self::new(messages, Shape::Query))
    }

    /// Like `query`, with `commands` as the first statements. Their replies are dropped.
    pub fn query_after(commands: &[Command], sql: &str) -> Result<Self, Error> {
        let prefix: String = commands.iter().map(|command| command.as_text() + "; ").collect();
        Ok(Self { inlined: commands.len(), ..Self::query(&(prefix + sql))? })
    }

    /// One statement without parameters.
    pub fn command(sql: &str) -> Result<Self, Error> {
        let mut messages = BytesMut::with_capacity(sql.len() + 40);
        parse(&mut messages, "", sql, &[])?;
        messages.extend_from_slice(BIND_NOTHING);
        messages.extend_from_slice(EXECUTE);
        Ok(Self { starts_at: b"2", ..Self::new(messages, Shape::Execute) })
    }

    /// One of the pool's own statements.
    pub fn own(command: Command) -> Result<Self, Error> {
        if command.parameters.is_empty() {
            return Self::command(&command.sql);
        }
        let params: Vec<_> = command.parameters.iter().map(|value| value as _).collect();
        Self::execute(
            StatementSource::Sql(&command.sql),
            &vec![Type::TEXT; params.len()],
            &params,
            Keep::Outcome,
        )
    }

    /// One of the pool's own statements, which is kept prepared. With `sql`, it is prepared first.
    pub fn own_by_name(name: &str, sql: Option<&str>, parameters: &[String]) -> Result<Self, Error> {
        let (types, mut messages) = (vec![Type::TEXT; parameters.len()], BytesMut::with_capacity(192));
        sql.into_iter().try_for_each(|sql| parse(&mut messages, name, sql, &types))?;
        bind(&mut messages, name, &types, &Vec::from_iter(parameters.iter().map(|value| value as _)))?;
        messages.put_slice(EXECUTE);
        Ok(Self::new(messages, Shape::Execute))
    }

    pub fn all(commands: impl IntoIterator<Item = Command>) -> Result<Vec<Self>, Error> {
        commands.into_iter().map(Self::own).collect()
    }

    /// Prepares a statement under `name`, which may be empty, and asks for its types.
    pub fn prepare(name: &str, sql: &str, types: &[Type]) -> Result<Self, Error> {
        let mut messages = BytesMut::new();
        parse(&mut messages, name, sql, types)?;
        frontend::describe(b'S', name, &mut messages).map_err(contains_nul)?;
        Ok(Self::new(messages, Shape::Synced).keep(Keep::All))
    }

    /// Drops the prepared statement `name`.
    pub fn close(name: &str) -> Self {
        let mut messages = BytesMut::new();
        frontend::close(b'S', name, &mut messages).expect("a statement's name has no NUL");
        Self::new(messages, Shape::Close)
    }

    /// Runs one statement. Unprepared SQL may have different columns at each use, so its reply describes them.
    pub fn execute(
        source: StatementSource<'_>,
        types: &[Type],
        params: Params<'_>,
        keep: Keep,
    ) -> Result<Self, Error> {
        let (name, sql) = match source {
            StatementSource::Prepared(name) => (name, None),
            StatementSource::Sql(sql) => ("", Some(sql)),
            StatementSource::Naming { sql, name } => (name, Some(sql)),
        };
        let mut messages = BytesMut::with_capacity(128 + sql.map_or(0, str::len));
        sql.into_iter().try_for_each(|sql| parse(&mut messages, name, sql, types))?;
        bind(&mut messages, name, types, params)?;
        let mut starts_at: &[u8] = b"2";
        if sql.is_some() && keep != Keep::Outcome {
            messages.put_slice(DESCRIBE_PORTAL);
            starts_at = b"Tn";
        }
        messages.put_slice(EXECUTE);
        Ok(Self { keep, starts_at, ..Self::new(messages, Shape::Execute) })
    }

    pub fn keep(self, keep: Keep) -> Self {
        Self { keep, ..self }
    }

    /// Puts a Flush in front of the request, so that the server first sends the replies to the earlier requests of its
    /// batch.
    pub fn after_flush(self) -> Self {
        Self { messages: [FLUSH, &self.messages].concat()[..].into(), ..self }
    }

    /// Puts single commands in front of it, with no Sync between. They are one request from then on, so
    /// it never runs without them. Their replies are dropped, and their failure is its own.
    pub fn behind(mut self, prelude: Vec<Self>) -> Self {
        prelude.into_iter().rev().for_each(|command| self.prepend(command.messages, 1));
        self
    }

    /// Like `behind`, for encoded messages that run this many `commands`.
    pub(super) fn prepend(&mut self, mut messages: BytesMut, commands: usize) {
        messages.extend_from_slice(&self.messages);
        (self.messages, self.prelude) = (messages, self.prelude + commands);
    }

    /// Says whether its borrower sends nothing after it.
    pub fn last(self, is_last: bool) -> Self {
        Self { is_last, ..self }
    }

    /// Puts a message in front of a simple query. Its reply shows that the commands before the query have finished.
    ///
    /// The server can raise an error after a command's tag. It then skips the query and waits for a Sync, whereas
    /// after the query's own error it needs none. Without this reply, the two errors would look the same.
    pub(super) fn fence_off(&mut self) {
        let is_query = |message: &Message<'_>| message.tag() == b'Q';
        let before: Vec<_> = Message::all(&self.messages).take_while(|message| !is_query(message)).collect();
        if before.last().is_none_or(|last| last.bytes() != CLOSE_PORTAL) {
            let (prelude, query) = self.messages.split_at(before.iter().map(|it| it.bytes().len()).sum());
            (self.messages, self.prelude) =
                ([prelude, CLOSE_PORTAL, query].concat()[..].into(), self.prelude + 1);
        }
    }

    /// Sets the request's origin, which also says whether it is a `COPY`.
    pub fn by(self, origin: Origin) -> Self {
        let request = Self { origin, ..self };
        match request.effects() {
            Some(effects) if effects.copies == Copies::In && request.shape != Shape::Query => {
                Self { shape: Shape::CopyIn, starts_at: b"G", ..request }
            }
            Some(effects) if effects.copies == Copies::Out => Self { starts_at: b"H", ..request },
            _ => request,
        }
    }

    /// What its SQL does, unless it is the pool's own.
    pub fn effects(&self) -> Option<Effects> {
        match self.origin {
            Origin::Application(effects) | Origin::LentClient(effects) => Some(effects),
            Origin::Pool | Origin::Begin | Origin::Savepoint | Origin::End | Origin::Reset => None,
        }
    }

    /// Whether it asks the server to run nothing.
    pub(super) fn is_empty(&self) -> bool {
        matches!(&self.messages[..], b"" | b"Q\0\0\0\x05\0")
    }

    pub fn is_simple_query(&self) -> bool {
        self.shape == Shape::Query
    }

    pub fn is_lent(&self) -> bool {
        matches!(self.origin, Origin::LentClient(_))
    }

    pub(super) fn may_change_status(&self) -> bool {
        matches!(self.origin, Origin::Begin | Origin::End) || self.controls_transaction()
    }

    pub(super) fn controls_transaction(&self) -> bool {
        self.effects().is_some_and(|effects| effects.controls_transaction())
    }
}

/// Refuses more parameters than the protocol can count.
pub(crate) fn check_parameter_count(count: usize) -> Result<(), Error> {
    if count > MOST_PARAMETERS {
        return Err(Error::misuse(format!(
            "the statement has {count} parameters, and PostgreSQL takes at most {MOST_PARAMETERS}; pass \
             arrays and `unnest` them, or use `copy_in`"
        )));
    }
    Ok(())
}

/// Refuses a message that is too long. The server would answer it by closing the connection.
fn check_length(what: &str, length: usize) -> Result<(), Error> {
    // This leaves room for the types of the most parameters that a statement can have.
    if length > LONGEST - 5 * MOST_PARAMETERS {
        return Err(Error::misuse(format!("{what} {length} bytes, and PostgreSQL takes under 1 GiB")));
    }
    Ok(())
}

/// The length has been checked before, so a NUL is the only thing that the encoder can refuse.
fn contains_nul(_: std::io::Error) -> Error {
    Error::misuse("the statement's text contains a null character")
}

fn parse(out: &mut BytesMut, name: &str, sql: &str, types: &[Type]) -> Result<(), Error> {
    check_parameter_count(types.len())?;
    check_length("the statement's text is", sql.len())?;
    frontend::parse(name, sql, types.iter().map(Type::oid), out).map_err(contains_nul)
}

/// Binds the unnamed portal, with its results in binary.
fn bind(out: &mut BytesMut, statement: &str, types: &[Type], params: Params<'_>) -> Result<(), Error> {
    if params.len() != types.len() {
        return Err(Error::misuse(format!("expected {} parameters but got {}", types.len(), params.len())));
    }
    let (start, mut current) = (out.len(), 0);
    let formats = params.iter().zip(types).map(|(param, ty)| param.encode_format(ty) as i16);
    let encode = |index: usize, out: &mut BytesMut| {
        current = index;
        Ok(match params[index].to_sql_checked(&types[index], out)? {
            IsNull::No => postgres_protocol::IsNull::No,
            IsNull::Yes => postgres_protocol::IsNull::Yes,
        })
    };
    let result =
        frontend::bind("", statement, formats, 0..params.len(), encode, [Format::Binary as i16], out);
    check_length("the statement's parameters are", out.len() - start)?;
    result.map_err(|error| match error {
        BindError::Conversion(cause) => {
            let message = format!("error serializing parameter {current}: {}", describe(&*cause));
            Error::from_parts(ErrorKind::Other, message, None, false, Some(cause))
        }
        BindError::Serialization(cause) => Error::new(ErrorKind::Misuse, cause),
    })
}
