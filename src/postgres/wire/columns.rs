//! The columns of a result, as the driver needs them to make its rows.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use hashlink::LruCache;
use tokio_postgres::types::Type;
use tokio_postgres::{Column, Statement};

use super::decode::{built_in_columns, description_in, only};
use super::fit;
use crate::Error;

/// How many sets of columns a thread caches. It is the default size of the statement cache.
pub(super) const KEPT: usize = 256;

thread_local! {
    /// This thread's cache of column sets that have only built-in types, by their RowDescription. Generated queries
    /// mostly differ in their conditions, and not in their columns.
    static BUILT_IN: RefCell<LruCache<Box<[u8]>, Arc<Columns>>> = RefCell::new(LruCache::new(KEPT));
}

/// The columns of a result.
pub(crate) struct Columns {
    /// A tokio-postgres statement that has these columns and no parameters.
    statement: Statement,
    /// The RowDescription that the columns were read from.
    description: Box<[u8]>,
    /// Its types are all built in, so its description means the same on any connection.
    is_universal: bool,
    can_be_altered: bool,
}

impl Columns {
    pub fn new(statement: Statement, description: &[u8]) -> Arc<Self> {
        let is_universal = fields(description).all(has_built_in_type);
        let can_be_altered = statement.columns().iter().any(|column| fit::can_be_altered(column.type_()));
        Arc::new(Self { statement, description: description.into(), is_universal, can_be_altered })
    }

    /// The columns that `description` describes, unless the server must be asked about one of their types.
    pub fn built_in(description: &[u8]) -> Result<Option<Arc<Self>>, Error> {
        let known = BUILT_IN.try_with(|known| known.borrow_mut().get(description).cloned());
        if let Ok(Some(columns)) = known {
            return Ok(Some(columns));
        }
        if !fields(description).all(has_built_in_type) {
            return Ok(None);
        }
        let columns = Self::new(built_in_columns(description)?, description);
        let _thread_is_ending =
            BUILT_IN.try_with(|known| known.borrow_mut().insert(description.into(), columns.clone()));
        Ok(Some(columns))
    }

    pub fn statement(&self) -> &Statement {
        &self.statement
    }

    pub fn has_user_types(&self) -> bool {
        !self.is_universal
    }

    /// If a part of a reply shows that its columns differ from these, returns the description to look up.
    pub fn outdated_by<'a>(&'a self, reply: &'a [u8]) -> Option<&'a [u8]> {
        let other = description_in(reply).filter(|other| fields(other).ne(fields(&self.description)));
        let fits = |row: &[u8]| fit::row_fits(self.statement.columns().iter().map(Column::type_), &row[5..]);
        other.or_else(|| (self.can_be_altered && !only(b"D", reply).all(fits)).then_some(&self.description))
    }
}

/// Two values are equal if one decoder can read the rows of both.
impl PartialEq for Columns {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.is_universal && self.description == other.description
    }
}

impl Eq for Columns {}

impl Hash for Columns {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        if self.is_universal { self.description.hash(hasher) } else { std::ptr::hash(self, hasher) }
    }
}

/// The part of a RowDescription for each column: its name, and 16 of the 18 bytes after that. The last two give the format
/// of the values, which differs between a statement and its portal.
fn fields(description: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = description.get(7..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (column, after) = rest.split_at_checked(rest.iter().position(|byte| *byte == 0)? + 19)?;
        rest = after;
        Some(&column[..column.len() - 2])
    })
}

/// The OID of a field's type is followed by two bytes for its size and four for its modifier.
fn has_built_in_type(field: &[u8]) -> bool {
    field.last_chunk().is_some_and(|&[a, b, c, d, _, _, _, _, _, _]| {
        Type::from_oid(u32::from_be_bytes([a, b, c, d])).is_some()
    })
}
