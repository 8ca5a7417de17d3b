//! Each code beside what its server's manual says of it.

use super::Meaning::{Conflict, Interrupted, Locked, Lost, ReadOnly, Refused, Unclear, Unlisted};
use super::*;

fn postgres<'a>(sqlstate: &'a str, routine: &'a str, message: &'a str) -> Code<'a> {
    Code::Postgres { sqlstate, is_fatal: false, routine: Some(routine), message }
}

fn fatal(sqlstate: &str) -> Code<'_> {
    Code::Postgres { sqlstate, is_fatal: true, routine: None, message: "" }
}

fn error(code: Code<'_>) -> Error {
    let sqlstate = if let Code::Postgres { sqlstate, .. } = code { Some(sqlstate) } else { None };
    code.meaning().error(String::new(), sqlstate, "".into())
}

fn with_state(sqlstate: &str) -> Error {
    error(postgres(sqlstate, "some", ""))
}

#[test]
fn postgres_rules_out_a_commit_only_with_a_listed_code() {
    for (sqlstates, meaning) in [
        (
            "09000 0A000 21000 22012 23505 25P02 27000 2F005 38000 39004 3F000 40000 40002 42501 44000 54000 55P03 P0001",
            Refused,
        ),
        ("40001 40P01", Conflict),
        ("25006", ReadOnly),
        ("57014", Interrupted),
        ("08006 08007 40003", Unclear),
        ("26000 53100 55000 58030 XX000 U0001 57P05", Unlisted),
    ] {
        sqlstates.split(' ').for_each(|it| assert_eq!(postgres(it, "some", "").meaning(), meaning, "{it}"));
    }
    assert_eq!(postgres("0A000", REVALIDATION, "").meaning(), Conflict);
    assert_eq!(postgres("55P03", INTERRUPTS, "").meaning(), Interrupted);
    assert_eq!(
        Code::Postgres { sqlstate: "XX000", is_fatal: false, routine: None, message: "" }.meaning(),
        Unclear
    );
    for sqlstate in ["57P05", "25P03", "25P04", "40001"] {
        assert_eq!(fatal(sqlstate).meaning(), Lost(Failure::Session));
    }
    assert_eq!(fatal("23505").meaning(), Lost(Failure::Fatal));
}

#[test]
fn mysql_and_sqlite_do_the_same() {
    let refused = [
        1022, 1044, 1048, 1054, 1062, 1064, 1142, 1143, 1146, 1197, 1216, 1217, 1264, 1290, 1364, 1366, 1402,
        1406, 1451, 1452, 1586, 1613, 1614, 1644, 1792, 3819, 4025,
    ];
    let unclear = [
        1021, 1026, 1030, 1105, 1158, 1161, 1180, 1181, 1598, 2000, 2013, 2999, 3098, 3100, 3101, 3796, 7000,
        9001,
    ];
    for (numbers, meaning) in [
        (&refused[..], Refused),
        (&unclear, Unclear),
        (&[1020, 1213], Conflict),
        (&[1205], Locked),
        (&[1036, 1836, 1874], ReadOnly),
        (&[1317, 1969], Interrupted),
        (&[1053], Lost(Failure::Fatal)),
        (&[1927, 4031], Lost(Failure::Session)),
        (&[1015, 1050, 1157, 1162, 1999, 3000, 3097, 3102, 6999], Unlisted),
    ] {
        numbers.iter().for_each(|it| assert_eq!(Code::MySql(*it, "").meaning(), meaning, "{it}"));
    }
    assert_eq!(Code::MySql(1290, "running with the --read-only option").meaning(), ReadOnly);
    assert_eq!(Code::MySql(1015, "Can't lock file (errno: 165 - Table is read only)").meaning(), ReadOnly);
    for (codes, meaning) in [
        (&[1, 3, 8, 13, 19, 20, 23, 787][..], Refused),
        (&[5, 6, 517], Conflict),
        (&[9], Interrupted),
        (&[10, 1034], Unclear),
        (&[7, 11], Unlisted),
    ] {
        codes.iter().for_each(|it| assert_eq!(Code::Sqlite(*it).meaning(), meaning, "{it}"));
    }
}

#[test]
fn an_unlisted_error_is_a_refusal_but_no_evidence() {
    let all = [Refused, Conflict, Locked, ReadOnly, Unlisted, Interrupted, Unclear, Lost(Failure::Fatal)];
    assert_eq!(all.map(Meaning::rules_out_a_commit), std::array::from_fn(|at| at < 4));
    assert_eq!(all.map(Meaning::is_refusal), std::array::from_fn(|at| at < 5));
    let locks = all.map(|meaning| met_a_lock(&meaning.error(String::new(), None, "".into())));
    assert_eq!(locks, all.map(|meaning| [Conflict, Locked, Interrupted].contains(&meaning)));
}

#[test]
fn a_dial_is_tried_again_only_if_its_failure_may_pass() {
    let mysql = |number| Code::MySql(number, "");
    let passing = ["08006", "40001", "53300", "57P03", "58P01", "XX000"].map(fatal).into_iter();
    let passing = passing.chain([1040, 1047, 1053, 1203, 1213, 1226, 1317, 3032, 6400].map(mysql));
    for code in passing.chain([postgres("08P01", "", "no more connections")]) {
        assert_eq!(code.at_connect(), ErrorKind::Connect, "{code:?}");
    }
    let words = ["auth", "login rejected", "not allowed", "no such", "no username", "unsupported", "SSL"];
    for code in words.map(|it| postgres("08P01", "", it)).into_iter().chain([fatal("28P01"), mysql(1045)]) {
        assert_eq!(code.at_connect(), ErrorKind::Rejected, "{code:?}");
    }
    let rejected = |sqlstate| Error::plain(ErrorKind::Rejected, "no").with_sqlstate(sqlstate);
    assert_eq!(["28000", "08P01", "28P01"].map(|it| may_depend_on_tls(&rejected(it))), [true, true, false]);
    assert!(
        may_depend_on_tls(&Error::plain(ErrorKind::Rejected, "")) && !may_depend_on_tls(&with_state("28000"))
    );
    assert!(
        is_wrong_password(&rejected("28P01"))
            && is_wrong_password(&Error::other("SASL authentication failed"))
    );
    assert!(!is_wrong_password(&rejected("28000")));
}

#[test]
fn a_cached_statement_is_suspected_only_of_what_it_can_cause() {
    use Staleness::{Gone, Outdated};
    let (missing, unbound) = (postgres("XX000", "", "cache lookup failed for type 1"), |code: Code<'_>| {
        code.staleness(false, None, false)
    });
    for sqlstate in ["42804", "42846", "42883", "42725", "42704"] {
        assert!(unbound(postgres(sqlstate, "", "")) == Some(Outdated), "{sqlstate}");
        assert!(postgres(sqlstate, "", "").staleness(true, None, false).is_none(), "{sqlstate}");
    }
    assert!(unbound(postgres("0A000", REVALIDATION, "")) == Some(Outdated));
    assert!(unbound(postgres("26000", "", STATEMENT_PREFIX)) == Some(Gone));
    assert!(unbound(postgres("42501", "", "")) == Some(Staleness::Refused));
    for code in [
        postgres("0A000", "", ""),
        postgres("26000", "", "mine"),
        postgres("22P03", "", ""),
        postgres("XX000", "", ""),
    ] {
        assert!(unbound(code).is_none(), "{code:?}");
    }
    assert!(postgres("22P03", "", "").staleness(false, None, true) == Some(Outdated));
    for code in [missing, postgres("22P03", "enum_send", ""), postgres("22P03", "enum_out", "")] {
        assert!(
            code.staleness(true, None, false) == Some(Outdated)
                && code.staleness(true, Some("CALL"), false).is_none()
        );
    }
    assert!(
        Outdated.mark(Error::other("")).is_retryable()
            && !Staleness::Refused.mark(Error::other("")).is_retryable()
    );
    assert!(
        postgres("55P03", INTERRUPTS, "").is_lock_timeout() && !postgres("55P03", "", "").is_lock_timeout()
    );
}

#[test]
fn an_error_reaches_as_far_as_its_cause() {
    let (read_only, cut) = (with_state("25006"), Error::plain(ErrorKind::ConnectionLost, "cut"));
    let reaches =
        [Writable::Expected, Writable::NeverWas, Writable::NotWanted].map(|it| reach(&read_only, it));
    assert_eq!(reaches, [Failure::Fatal, Failure::Session, Failure::Ordinary]);
    assert_eq!(
        (reach(&cut, Writable::Expected), Meaning::of(&cut)),
        (Failure::Session, Some(Lost(Failure::Fatal)))
    );
    assert_eq!([&error(fatal("57P05")), &read_only].map(loss), [Failure::Session, Failure::Fatal]);
    let (young, old) = (Duration::from_millis(999), Duration::from_secs(1));
    assert_eq!(
        [(true, old), (true, young), (false, old)].map(|(could, age)| is_worth_reconnecting(could, age)),
        [true, false, false]
    );

    assert_eq!(
        [error(fatal("40001")), with_state("40P01"), read_only.clone()].map(|it| it.is_retryable()),
        [true, true, false]
    );
    let lost = then_lost(read_only);
    assert_eq!((lost.kind(), Meaning::of(&lost)), (ErrorKind::ConnectionLost, Some(Lost(Failure::Fatal))));
    assert_eq!(then_lost(Error::other("")).kind(), ErrorKind::Other);

    let timeout = error(fatal("25P04"));
    let doubt = timeout.causing(ErrorKind::InDoubt, "");
    let kinds = [timeout.clone(), timeout.rolled_back(), doubt, cut].map(|it| name_timeout(it).kind());
    assert_eq!(
        kinds,
        [ErrorKind::Timeout, ErrorKind::Timeout, ErrorKind::InDoubt, ErrorKind::ConnectionLost]
    );
}

#[test]
fn the_errors_of_the_pools_own_commands_are_told_apart() {
    let all = ["25P02", "3B001", "26000", "25006", "25P03", "42501", "42704", "55000", "53200", "0A000"];
    let those =
        |is_it: fn(&Error) -> bool| all.into_iter().filter(|it| is_it(&with_state(it))).collect::<Vec<_>>();
    assert_eq!(those(follows_an_abort), ["25P02"]);
    assert_eq!(those(savepoint_never_opened), ["25P02", "3B001"]);
    assert_eq!(those(lacks_the_statement), ["26000"]);
    assert_eq!(those(is_in_read_only_transaction), ["25006"]);
    assert_eq!(those(came_while_idle), ["25P03"]);
    assert_eq!(those(|it| NotFinished::of(it) == Some(NotFinished::NotOwner)), ["42501"]);
    assert_eq!(those(|it| NotFinished::of(it) == Some(NotFinished::Gone)), ["42704"]);
    assert_eq!(those(|it| NotFinished::of(it) == Some(NotFinished::Busy)), ["55000"]);
    assert_eq!(
        those(|it| explain_prepare(it.clone()).to_string().contains("max_prepared")),
        ["55000", "53200"]
    );
    assert_eq!(those(|it| explain_prepare(it.clone()).to_string().contains("decider")), ["0A000"]);
}
