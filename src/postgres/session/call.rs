//! One call of a statement method: its SQL, its parameters and its caller.

use std::sync::OnceLock;

use tokio_postgres::types::Type;

use crate::Error;
use crate::handle::Watch;
use crate::manager::ScopeSettings;
use crate::pool::Sharing;
use crate::postgres::wire::{Keep, Params, Write};
use crate::rules::unfinished::Retention;
use crate::runtime::CallSite;
use crate::sql::{Copies, Dialect, Effects};

/// A statement's SQL, and the types that its first parameters are to have.
#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub(crate) sql: &'a str,
    pub(crate) types: &'a [Type],
}

impl<'a> Query<'a> {
    pub(crate) fn new(sql: &'a str) -> Self {
        Self { sql, types: &[] }
    }
}

/// The kind of method that a statement was passed to.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Form {
    Simple,
    Extended,
    /// Its caller gives the type of every parameter, and waits for the whole result.
    Typed,
    CopyIn,
    CopyOut,
}

impl Form {
    /// The direction of `COPY` that the SQL must have.
    pub(super) fn copies(self) -> Copies {
        match self {
            Self::Simple | Self::Extended | Self::Typed => Copies::Nothing,
            Self::CopyIn => Copies::In,
            Self::CopyOut => Copies::Out,
        }
    }
}

/// One call of a statement method.
pub(crate) struct Call<'a> {
    pub query: Query<'a>,
    pub params: Params<'a>,
    pub form: Form,
    pub keep: Keep,
    /// Set if its caller need not wait for it.
    pub write: Option<Write>,
    /// The settings of the caller's scopes.
    pub settings: ScopeSettings,
    /// The line that sent it. `None` for a statement of the pool's own, which is not reported.
    pub call_site: Option<CallSite>,
    /// Set once the call has its connection. A queued write takes it into the queue.
    pub watch: Option<Watch<'a>>,
    /// What the SQL does. It is worked out only if the statement cache does not have it.
    effects: OnceLock<Effects>,
    /// Whether the parameters have already failed once to fit the statement's types.
    pub(super) was_misfit: bool,
}

impl<'a> Call<'a> {
    pub fn new(query: Query<'a>, params: Params<'a>, keep: Keep) -> Self {
        Self {
            query,
            params,
            form: Form::Extended,
            keep,
            write: None,
            settings: ScopeSettings::current(),
            call_site: None,
            watch: None,
            effects: OnceLock::new(),
            was_misfit: false,
        }
    }

    pub fn typed(query: Query<'a>, params: Params<'a>, keep: Keep) -> Self {
        Self { form: Form::Typed, ..Self::new(query, params, keep) }
    }

    pub fn without_params(query: Query<'a>, form: Form, keep: Keep) -> Self {
        Self { form, ..Self::new(query, &[], keep) }
    }

    pub fn effects(&self) -> Effects {
        *self.effects.get_or_init(|| Effects::of(self.query.sql, Dialect::Postgres))
    }

    /// Reports that the statement has failed, and returns the error that its caller is to see.
    pub fn fail(&mut self, error: Error) -> Error {
        self.watch.iter_mut().fold(error, |error, watch| watch.fail(error))
    }

    /// Reports how the statement has ended, and with how many rows.
    #[inline]
    pub fn end<T>(&mut self, result: Result<(T, u64), Error>) -> Result<(T, u64), Error> {
        let (value, rows) = result.map_err(|error| self.fail(error))?;
        self.watch.iter_mut().for_each(|watch| watch.succeed(rows));
        Ok((value, rows))
    }
}

/// Who is using the connection that a statement goes to.
#[derive(Clone, Copy)]
pub(crate) struct Borrower {
    pub sharing: Sharing,
    /// Whether this is the only statement that the borrower runs on the connection.
    pub is_lone: bool,
    pub retention: Retention,
    /// The statement must not write, even if its transaction may.
    pub is_read_only: bool,
}

impl Borrower {
    /// A borrower that has no handle: a hook, the closure of `Handle::run`, or the pool itself.
    pub fn direct(sharing: Sharing, is_read_only: bool) -> Self {
        Self { sharing, is_lone: false, retention: Retention::Lasting, is_read_only }
    }
}
