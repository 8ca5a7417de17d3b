//! Which statements can leave hidden session state in one database, as far as its catalog shows.
//!
//! A pool queries the catalog at each new connection, after DDL that it has seen, and when the last answer has expired.
//! While it has no answer, it assumes that any statement can.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::sql::hidden::BUILT_IN;
pub use crate::sql::hidden::Hidden;
use crate::sql::{Dialect, Effects};

/// How long an answer holds. Within this time the pool may miss a view or a trigger that another client has created.
const HOLDS_FOR: Duration = Duration::from_secs(30);

/// The flags in the catalog's answer.
const VIEWS: u64 = 1;
const TRIGGERS: u64 = 2;
const UNUSUAL_STATE: u64 = 4;
const UNKNOWN: u64 = VIEWS | TRIGGERS | UNUSUAL_STATE;
const NEXT_VERSION: u64 = UNKNOWN + 1;

/// A read can run a user's function through a view, a policy, an operator or a cast, or by a name that looks like a
/// built-in one. An extension's functions are left out, or the view of `pg_stat_statements` would slow every read.
/// Built-in functions have no entries in `pg_depend`, so the stored expressions are searched for those.
static POSTGRES: LazyLock<String> = LazyLock::new(|| {
    format!(
        "WITH own AS MATERIALIZED (SELECT oid, proname, provolatile, prosrc FROM pg_catalog.pg_proc p WHERE oid >= 16384 \
            AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend \
                WHERE classid = 'pg_catalog.pg_proc'::regclass AND objid = p.oid AND deptype = 'e')) \
         SELECT ({TRIGGERS} + {VIEWS} * (EXISTS (SELECT FROM own \
                WHERE (provolatile = 'v' OR prosrc ~* 'set_config|advisory_lock|nextval') \
                    AND (proname::text = ANY ('{{{}}}') OR proname ^@ 'pg_' OR EXISTS (SELECT FROM pg_catalog.pg_depend \
                        WHERE refclassid = 'pg_catalog.pg_proc'::regclass AND refobjid = own.oid AND classid = ANY ( \
                            '{{pg_catalog.pg_rewrite, pg_catalog.pg_policy, pg_catalog.pg_operator, pg_catalog.pg_cast}}'::regclass[])))) \
            OR EXISTS (SELECT FROM (SELECT ev_action::text FROM pg_catalog.pg_rewrite WHERE oid >= 16384 \
                    UNION ALL SELECT polqual::text FROM pg_catalog.pg_policy) AS stored (tree) \
                WHERE tree LIKE ANY (ARRAY(SELECT '%:funcid ' || oid || ' %' FROM pg_catalog.pg_proc WHERE proname = ANY ( \
                    '{{set_config, nextval, setval, pg_advisory_lock, pg_advisory_lock_shared, pg_try_advisory_lock, \
                        pg_try_advisory_lock_shared}}')))))::int \
            + {UNUSUAL_STATE} * EXISTS (SELECT FROM own WHERE prosrc ~* '[[:<:]](prepare|setseed|seed)[[:>:]]')::int)::text",
        BUILT_IN.iter().map(|name| format!("\"{name}\"")).collect::<Vec<_>>().join(",")
    )
});

/// A view's definition is empty for a user who may not see it.
static MYSQL: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT CAST({TRIGGERS} * (database() IS NULL \
                OR EXISTS (SELECT 1 FROM information_schema.triggers WHERE event_object_schema = database())) \
            + {VIEWS} * EXISTS (SELECT 1 FROM information_schema.views v, information_schema.routines r \
                WHERE v.table_schema = database() AND r.routine_schema = database() AND r.routine_type = 'FUNCTION' \
                    AND (coalesce(v.view_definition, '') = '' OR instr(lower(v.view_definition), lower(r.routine_name)))) AS char)"
    )
});

/// What all the connections of one pool know of their database.
#[derive(Debug)]
pub struct Catalog {
    dialect: Dialect,
    /// The latest answer's flags in the low bits, and a version above them, which goes up whenever an answer is
    /// invalidated.
    answer: AtomicU64,
    created: Instant,
    /// When to ask again, in milliseconds from `created`.
    next_question: AtomicU64,
}

/// A catalog query that returns one value, which goes to [`Catalog::learn`].
#[derive(Clone, Copy, Debug)]
pub struct Question {
    pub sql: &'static str,
    version: u64,
}

impl Catalog {
    pub fn new(dialect: Dialect) -> Self {
        Self { dialect, answer: UNKNOWN.into(), created: Instant::now(), next_question: 0.into() }
    }

    /// Where work with these effects may leave hidden state, if anywhere.
    #[inline]
    pub fn hidden_in(&self, effects: &Effects) -> Hidden {
        let places = match effects.hidden {
            Hidden::None | Hidden::InRoutines => return effects.hidden,
            Hidden::InViews => VIEWS,
            Hidden::InTriggers => VIEWS | TRIGGERS,
        };
        if self.answer.load(SeqCst) & places == 0 { Hidden::None } else { effects.hidden }
    }

    /// Whether this answer to a [`Question`] shows that a plain read can run a user's code.
    pub(crate) fn reads_run_code(answer: &str) -> bool {
        answer.parse().unwrap_or(UNKNOWN) & VIEWS != 0
    }

    /// Whether a routine may prepare a statement or seed the random numbers, which the usual reset does not undo.
    pub fn has_unusual_state(&self) -> bool {
        self.answer.load(SeqCst) & UNUSUAL_STATE != 0
    }

    /// Invalidates the answer, because the schema may have changed.
    pub fn outdate(&self) {
        self.withdraw();
        self.next_question.store(0, SeqCst);
    }

    /// Invalidates the answer if work with these effects changes the schema, and returns whether it does.
    pub fn outdate_after(&self, effects: &Effects) -> bool {
        if effects.changes_schema {
            self.outdate();
        }
        effects.changes_schema
    }

    fn withdraw(&self) {
        let _always_ok =
            self.answer.fetch_update(SeqCst, SeqCst, |answer| Some((answer | UNKNOWN) + NEXT_VERSION));
    }

    /// The question for a new connection. `None` on a database that runs no code of the user's.
    pub fn question(&self) -> Option<Question> {
        let sql = match self.dialect {
            Dialect::Postgres => &POSTGRES,
            Dialect::MySql => &MYSQL,
            Dialect::Sqlite => return None,
        };
        Some(Question { sql, version: self.answer.load(SeqCst) & !UNKNOWN })
    }

    /// The query for a connection that is being returned, if the answer is due for a refresh. Only one caller gets it.
    /// What has run on that connection was judged by an old answer, so the caller must reset it too.
    pub fn due_question(&self) -> Option<Question> {
        let (now, due) = (self.millis_in(Duration::ZERO), self.next_question.load(SeqCst));
        if now < due || self.dialect == Dialect::Sqlite {
            return None;
        }
        self.next_question.compare_exchange(due, self.millis_in(HOLDS_FOR), SeqCst, SeqCst).ok()?;
        self.withdraw();
        self.question()
    }

    /// Stores the server's answer, unless the schema may have changed since the query was sent.
    pub fn learn(&self, question: Question, answer: &str) {
        let answer = question.version | answer.parse().unwrap_or(UNKNOWN) & UNKNOWN;
        // This comes first, so that it cannot overwrite the effect of a later `outdate`.
        let due = self.next_question.swap(self.millis_in(HOLDS_FOR), SeqCst);
        let if_current = |known: u64| (known & !UNKNOWN == question.version).then_some(answer);
        if self.answer.fetch_update(SeqCst, SeqCst, if_current).is_err() {
            self.next_question.fetch_min(due, SeqCst);
        }
    }

    fn millis_in(&self, wait: Duration) -> u64 {
        (self.created.elapsed() + wait).as_millis() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_is_clean_only_by_an_answer_that_is_newer_than_the_last_change_and_has_not_aged() {
        let (mut catalog, read) =
            (Catalog::new(Dialect::Postgres), Effects::of("TABLE t", Dialect::Postgres));
        assert_eq!(catalog.hidden_in(&read), Hidden::InViews);
        let overtaken = catalog.question().unwrap();
        catalog.outdate();
        catalog.learn(overtaken, "2");
        assert_eq!(catalog.hidden_in(&read), Hidden::InViews);

        let question = catalog.due_question().unwrap();
        assert!(catalog.due_question().is_none(), "one connection asks");
        catalog.learn(question, "2");
        assert_eq!((catalog.hidden_in(&read), catalog.due_question().is_some()), (Hidden::None, false));

        catalog.created -= HOLDS_FOR;
        assert_eq!((catalog.due_question().is_some(), catalog.hidden_in(&read)), (true, Hidden::InViews));
    }
}
