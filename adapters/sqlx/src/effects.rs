//! Remembering what texts do. Reading them anew would take a tenth of a short transaction's instructions.

use std::cell::RefCell;
use std::collections::HashMap;

use scopepool::adapter::{Dialect, Effects};

const MOST_TEXTS: usize = 256;
const LONGEST_TEXT: usize = 4 << 10;

thread_local! {
    static KNOWN: RefCell<HashMap<Box<str>, (Dialect, Effects)>> = RefCell::default();
}

/// The same as [`Effects::of`].
pub(crate) fn effects_of(text: &str, dialect: Dialect) -> Effects {
    if text.len() > LONGEST_TEXT {
        return Effects::of(text, dialect);
    }
    KNOWN.with_borrow_mut(|known| match known.get(text) {
        Some(&(read_as, effects)) if read_as == dialect => effects,
        _ => {
            if known.len() == MOST_TEXTS {
                known.clear();
            }
            let effects = Effects::of(text, dialect);
            known.insert(text.into(), (dialect, effects));
            effects
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_fresh_reading_in_each_dialect_and_stays_small() {
        for number in 0..2 * MOST_TEXTS {
            let text = format!("DROP TABLE t{number}");
            assert_ne!(Effects::of(&text, Dialect::MySql), Effects::of(&text, Dialect::Sqlite));
            for dialect in [Dialect::MySql, Dialect::MySql, Dialect::Sqlite] {
                assert_eq!(effects_of(&text, dialect), Effects::of(&text, dialect));
            }
            assert!(KNOWN.with_borrow(HashMap::len) <= MOST_TEXTS);
        }
    }
}
