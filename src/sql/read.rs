//! Reads SQL in its dialect, under each server setting that could change how it splits into statements.

use super::Dialect;
use super::assignments::TenantSet;
use super::dialects::{mysql, postgres, sqlite};
use super::effects::{Control, Effects, SettingChanges};
use super::lexer::Lexer;
use super::statement::visit;

impl Effects {
    /// Reads a query, which may have several statements.
    pub fn of(text: &str, dialect: Dialect) -> Self {
        // Whether a backslash escapes a quote is a setting. By default it does only on MySQL.
        let by_default = dialect == Dialect::MySql;
        let mut effects = read(text, dialect, by_default);
        if dialect != Dialect::Sqlite && text.contains('\\') {
            effects.allow_for(read(text, dialect, !by_default), dialect);
        }
        if effects.settings != SettingChanges::Untouched {
            effects.sets_tenant = TenantSet::by(text);
        }
        effects
    }

    /// Adds what the query would do if the server read it as `other`.
    fn allow_for(&mut self, other: Self, dialect: Dialect) {
        self.access = self.access.max(other.access);
        self.hidden = self.hidden.max(other.hidden);
        self.script.or(other.script);
        if dialect == Dialect::MySql {
            // Few servers read it that way. Rather than refuse the query, the pool checks afterwards what it has done.
            self.controls(other.control.min(Control::Unknown));
            self.leaves(other.session_state);
        } else if other.session_state > self.session_state
            || other.control != self.control
            || other.settings > self.settings
        {
            self.may_set_anything();
        }
    }
}

fn read(text: &str, dialect: Dialect, backslashes: bool) -> Effects {
    let (mut effects, lexer) = (Effects::default(), &mut Lexer::new(text, dialect, backslashes));
    match dialect {
        Dialect::Postgres => visit(lexer, dialect, &mut postgres::Reader::new(&mut effects)),
        Dialect::MySql => visit(lexer, dialect, &mut mysql::Reader(&mut effects)),
        Dialect::Sqlite => visit(lexer, dialect, &mut sqlite::Reader(&mut effects)),
    }
    effects
}

#[cfg(test)]
mod tests {
    use super::Dialect::{MySql, Postgres, Sqlite};
    use crate::sql::{Access, Control, Effects, SessionState};

    #[test]
    fn each_dialect_has_its_own_ways_to_end_a_transaction_and_to_hide_text() {
        use Control::{Explicit, Implicit, None, Savepoints, Unknown};
        for (dialect, text, control) in [
            (MySql, "start transaction read only", Explicit),
            (MySql, "SELECT 1; /*!50000 COMMIT */", Explicit),
            (MySql, "/*M!100100*/ COMMIT", Explicit),
            (MySql, "SELECT 1 /* /* */; COMMIT", Explicit),
            (MySql, "SELECT 1--1; COMMIT", Explicit),
            (MySql, "SELECT $a$; COMMIT; SELECT $a$", Explicit),
            (MySql, r#"SELECT "\""; COMMIT; -- ""#, Explicit),
            (MySql, "SELECT `; COMMIT`, '; COMMIT' # ; COMMIT\n-- ; COMMIT", None),
            (MySql, r"INSERT INTO t VALUES ('It\'s late; check the log')", Unknown),
            (MySql, "TRUNCATE t", Implicit),
            (MySql, "SET @a = 1, @@session.autocommit = 1", Implicit),
            (MySql, "CREATE TEMPORARY TABLE t (a int)", None),
            (MySql, "CREATE TEMPORARY TABLE t (sequence int)", None),
            (MySql, "CREATE OR REPLACE TEMPORARY SEQUENCE s", Implicit),
            (MySql, "(SELECT 1) UNION (SELECT 2)", None),
            (MySql, "CALL p()", Unknown),
            (MySql, "EXECUTE IMMEDIATE 'COMMIT'", Unknown),
            (MySql, "ROLLBACK WORK TO a", Savepoints),
            (Sqlite, "CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT CASE 1 WHEN 1 THEN 1 END; END", None),
            (Sqlite, "CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT 1; END; END", Explicit),
            (Sqlite, "SELECT [; COMMIT], `; COMMIT`; DROP TABLE t", None),
            (Sqlite, r"SELECT '\'; COMMIT", Explicit),
            (Postgres, "SELECT $a$; COMMIT $a$ /* /* */; COMMIT */", None),
            (Postgres, "ABORT", Explicit),
        ] {
            assert_eq!(Effects::of(text, dialect).control, control, "{text}");
        }
    }

    #[test]
    fn session_state_is_told_from_the_text() {
        for (dialect, text, leaves_state) in [
            (MySql, "UPDATE t SET a = @b", false),
            (MySql, "CREATE TABLE t (a int); CALL p(1)", false),
            (MySql, "SELECT @a := 1", true),
            (MySql, "SELECT 1 INTO @a", true),
            (MySql, "CALL p(@a)", true),
            (MySql, "SELECT get_lock('a', 0)", true),
            (MySql, "USE other", true),
            (MySql, "LOCK TABLES t READ", true),
            (Sqlite, "PRAGMA user_version; INSERT INTO temp VALUES (1)", false),
            (Sqlite, "PRAGMA foreign_keys = off", true),
            (Sqlite, "CREATE TABLE temp.t (a)", true),
            (Sqlite, "ATTACH 'a' AS a", true),
            (Postgres, "SET LOCAL a.b = 1", false),
            (Postgres, "LISTEN a", true),
        ] {
            assert_eq!(
                Effects::of(text, dialect).session_state != SessionState::None,
                leaves_state,
                "{text}"
            );
        }
    }

    #[test]
    fn only_a_query_without_calls_is_known_to_read() {
        use Access::{Calls, Reads, Writes};
        for (dialect, text, access) in [
            (MySql, "SELECT count(*) FROM t WHERE a IN (1) AND b = 'insert'", Reads),
            (MySql, "SELECT next_number()", Calls),
            (Sqlite, "SELECT random()", Reads),
            (MySql, "SELECT replace(a, 'b', 'c'), insert(a, 1, 2, 'b') FROM t", Reads),
            (Sqlite, "WITH s AS (SELECT 1) REPLACE INTO t SELECT * FROM s", Writes),
            (Postgres, "WITH gone AS (DELETE FROM t RETURNING a) SELECT a FROM gone", Writes),
            (Postgres, "SELECT 1; VACUUM", Writes),
        ] {
            assert_eq!(Effects::of(text, dialect).access, access, "{text}");
        }
    }
}
