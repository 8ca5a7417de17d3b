//! Runs an uncached statement whose caller has given the types of its parameters.
//!
//! The server need not be asked anything first, so one request parses, describes and runs the statement. Its columns
//! are then read from the reply.

use std::sync::Arc;

use tokio_postgres::types::{Kind, Type};

use super::prepare::Parsing;
use super::{Call, Form, Query, Session};
use crate::postgres::wire::Columns;
use crate::sql::{Control, Effects};

/// Whether a call can run without being prepared first.
pub(super) fn needs_no_prepare(call: &Call<'_>, effects: Effects) -> bool {
    let Query { sql, types } = call.query;
    // The server would choose another type for a pseudo-type such as `unknown`. A user-defined one may have been altered.
    let is_concrete = |ty: &Type| {
        Type::from_oid(ty.oid()).is_some_and(|ty| *ty.kind() != Kind::Pseudo && ty != Type::UNKNOWN)
    };
    call.form == Form::Typed
        && effects.control == Control::None
        && types.iter().all(is_concrete)
        && !may_have_more_parameters(sql, types.len())
}

/// Whether the SQL may have more parameters than were given. The server would answer that with a protocol violation,
/// which cannot be told from a proxy's error. A `$9` in a literal counts too, and costs only a prepare.
fn may_have_more_parameters(sql: &str, count: usize) -> bool {
    sql.split('$').skip(1).any(|rest| {
        let digits = &rest[..rest.bytes().take_while(u8::is_ascii_digit).count()];
        !digits.is_empty() && !digits.parse().is_ok_and(|number: usize| number <= count)
    })
}

/// A typed statement, from when its request is queued until its columns are known.
pub(crate) struct Undescribed {
    pub(super) session: Arc<Session>,
    /// `None` if the cache does not want it.
    pub(super) parsing: Option<Box<Parsing>>,
}

impl Undescribed {
    /// Offers the statement to the cache, so that its next use needs no parsing.
    pub fn describe(self, query: Query<'_>, columns: &Arc<Columns>) {
        if let Some(parsing) = self.parsing {
            self.session.end_parsing(*parsing, query, query.types.into(), columns.clone());
        }
    }
}
