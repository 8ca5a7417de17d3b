//! A per-thread cache of what has been worked out about SQL. Reading it anew would take a tenth of a short
//! transaction's instructions.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use super::mask::{mask, shorten};
use super::summary::summarize;
use super::{Dialect, Effects};

const MOST_QUERIES: usize = 1024;
const MOST_BYTES: usize = 1 << 20;
const LONGEST_SQL: usize = 16 << 10;

/// How much of a statement an error's message shows, in bytes.
const LONGEST_EXCERPT: usize = 200;

#[derive(Default)]
struct Known {
    texts: HashMap<Arc<str>, Arc<Sql>>,
    bytes: usize,
}

thread_local! {
    static KNOWN: RefCell<Known> = RefCell::default();
}

/// Some SQL, with the results that have been computed from it so far.
#[allow(missing_debug_implementations, reason = "the SQL can hold secrets")]
pub struct Sql {
    text: Arc<str>,
    dialect: Dialect,
    effects: OnceLock<Effects>,
    masked: OnceLock<String>,
    summary: OnceLock<String>,
}

impl Sql {
    /// Finds the SQL in this thread's cache, or adds it.
    pub fn of(text: &str, dialect: Dialect) -> Arc<Self> {
        let new = || {
            let (effects, masked, summary) = Default::default();
            Arc::new(Self { text: text.into(), dialect, effects, masked, summary })
        };
        if text.len() > LONGEST_SQL {
            return new();
        }
        let find = |known: &RefCell<Known>| {
            let mut known = known.borrow_mut();
            if let Some(sql) = known.texts.get(text).filter(|sql| sql.dialect == dialect) {
                return sql.clone();
            }
            if known.texts.len() == MOST_QUERIES || known.bytes > MOST_BYTES {
                *known = Known::default();
            }
            let sql = new();
            known.bytes += text.len();
            known.texts.insert(sql.text.clone(), sql.clone());
            sql
        };
        // A statement can be dropped while its thread is ending.
        KNOWN.try_with(find).unwrap_or_else(|_| new())
    }

    /// The SQL itself.
    pub fn text(&self) -> &Arc<str> {
        &self.text
    }

    /// The same as [`Effects::of`].
    pub fn effects(&self) -> Effects {
        *self.effects.get_or_init(|| Effects::of(&self.text, self.dialect))
    }

    pub(crate) fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// The SQL with `?` for each value, and without comments.
    pub(crate) fn masked(&self) -> &str {
        self.masked.get_or_init(|| mask(&self.text, self.dialect))
    }

    /// Appends the start of the masked SQL to a message.
    pub(crate) fn write_excerpt(&self, message: &mut String) {
        let start = shorten(self.masked(), LONGEST_EXCERPT);
        message.extend(["`", start, if start.len() < self.masked().len() { " …`" } else { "`" }]);
    }

    /// Its verbs and tables.
    pub(crate) fn summary(&self) -> &str {
        self.summary.get_or_init(|| summarize(self.masked(), self.dialect))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_a_text_once_in_each_dialect_and_stays_small() {
        for number in 0..2 * MOST_QUERIES {
            let text = format!("DROP TABLE t{number}");
            assert_ne!(Effects::of(&text, Dialect::MySql), Effects::of(&text, Dialect::Sqlite));
            for dialect in [Dialect::MySql, Dialect::Sqlite] {
                let sql = Sql::of(&text, dialect);
                assert_eq!(sql.effects(), Effects::of(&text, dialect));
                assert!(std::ptr::eq(sql.masked(), Sql::of(&text, dialect).masked()));
            }
            assert!(KNOWN.with_borrow(|known| known.texts.len()) <= MOST_QUERIES);
        }
    }
}
