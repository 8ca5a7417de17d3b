//! No slip of the keyboard in a connection string drops a protection or shows a password.

use harness::Scratch;
use scopepool::{ErrorKind, Postgres};

use crate::support::assert_fails;
use crate::support::oracle::ours;

const PASSWORD: &str = "XQZJ8WVK";

/// Strings in each form, with the protections and the password first, last and in the middle.
const GOOD: [&str; 8] = [
    "host=db user=app password=XQZJ8WVK sslmode=verify-full channel_binding=require dbname=shop",
    "sslmode=require application_name='order service' password='XQZJ8WVK' sslrootcert=ca.crt host=db",
    "channel_binding=require connect_timeout=5 user=app sslrootcert=ca.crt dbname=shop password=XQZJ8WVK",
    "options=-cgeqo=off sslmode=verify-ca user = app password = XQZJ8WVK host=db",
    "postgres://app:XQZJ8WVK@db/shop?sslmode=verify-full",
    "postgres://app:XQZJ8WVK@db:5432?application_name=a&sslmode=require&sslrootcert=ca.crt",
    "postgresql://db/shop?connect_timeout=5&password=XQZJ8WVK&channel_binding=require&user=app&sslmode=require",
    "jdbc:postgresql://db/shop?user=app&password=XQZJ8WVK&ssl=true",
];

/// Leaves out, adds, replaces or swaps one character, or leaves out one value as an unset variable would.
fn slip(good: &str, random: &mut fastrand::Rng) -> String {
    const KEYS: &[u8] = b" \t\n;,&?=#@:/'\"\\%+-_.a1S";
    let mut text = good.as_bytes().to_vec();
    let (at, key) = (random.usize(..text.len() - 1), KEYS[random.usize(..KEYS.len())]);
    match random.u8(..6) {
        0 => drop(text.remove(at)),
        1 => text.insert(at, key),
        2 => text[at] = key,
        3 => text.swap(at, at + 1),
        4 => text[at] = text[at].to_ascii_uppercase(),
        _ => {
            let start = random.choice(Vec::from_iter(good.match_indices('='))).unwrap().0 + 1;
            text.drain(start..good[start..].find([' ', '&']).map_or(good.len(), |length| start + length));
        }
    }
    String::from_utf8(text).unwrap()
}

/// The mode, the channel binding, and whether there is a root certificate.
fn protection(postgres: &Postgres) -> String {
    let shown = format!("{postgres:?}");
    shown[shown.find("sslmode: ").unwrap()..shown.find("tuning: ").unwrap()].into()
}

#[test]
fn one_slip_gives_the_same_protection_or_a_refusal() {
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for good in GOOD {
        let expected = protection(&Postgres::from_url(good).unwrap());
        for _ in 0..10_000 {
            let text = slip(good, &mut random);
            let shown = match Postgres::from_url(&text) {
                Ok(postgres) => {
                    assert_eq!(protection(&postgres), expected, "{text}");
                    // With no colon in front of it, nothing tells a password from the rest of a user's name.
                    let user = text.split_once("://").and_then(|(_, rest)| rest.split([':', '@']).next());
                    let is_name =
                        |user: &str| user.chars().all(|c| c.is_alphanumeric() || "+-_.".contains(c));
                    if user.is_some_and(|user| user.contains("8WVK") && is_name(user) || user.ends_with('X'))
                    {
                        continue;
                    }
                    format!("{postgres:?}")
                }
                Err(error) => {
                    refused += 1;
                    format!("{error} {error:?}")
                }
            };
            assert!(!shown.contains(&PASSWORD[..4]) && !shown.contains(&PASSWORD[4..]), "{text}: {shown}");
        }
    }
    assert!((20_000..70_000).contains(&refused), "{refused}");
}

#[test]
fn an_ambiguous_string_is_refused_with_its_cause() {
    for (text, cause) in [
        ("host=db password= sslmode=verify-full", "another parameter"),
        ("user= password=XQZJ8WVK", "another parameter"),
        ("host=db;user=app;password=XQZJ8WVK", "another parameter"),
        ("Host=db;Username=app;Password=XQZJ8WVK", "\"Host\""),
        ("dbname=postgres://app:XQZJ8WVK@db/shop", "dbname"),
        ("host='postgres://app:XQZJ8WVK@db/shop'", "host"),
        ("host=app:XQZJ8WVK@db", "host"),
        ("dbname='host=db password=XQZJ8WVK'", "dbname"),
        ("service=postgres://app:XQZJ8WVK@db/shop", "service"),
        ("postgres://db/shop&sslmode=require", "another parameter"),
        ("postgres://db/shop?application_name=a?sslmode=require", "another parameter"),
        ("postgres://db/shop?connect_timeout=5;password=XQZJ8WVK", "another parameter"),
        ("postgres://db/shop?sslmode=require&sslmode=disable", "twice"),
        ("postgres://db/shop?sslmode=", "sslmode is empty"),
    ] {
        let refusal = assert_fails(Postgres::from_url(text), ErrorKind::Config, cause);
        assert!(!format!("{refusal:?}").contains(PASSWORD), "{refusal:?}");
    }
    for plain in [
        "password='sslmode=verify-full' user='CN=app,O=shop'",
        "password=YWJjZA== options=-capplication_name=x",
        "postgres://app:YWJjZA==@db/a%3Db?password=sslmode%3Dx&sslmode=prefer&sslmode=require",
    ] {
        Postgres::from_url(plain).unwrap();
    }
}

#[test]
fn an_ambiguous_variable_or_service_is_refused_with_its_cause() {
    let home = Scratch::new();
    let refusal = |text, variables: &[_]| ours(text, home.path(), variables).unwrap_err();
    for name in ["PGHOST", "PGDATABASE", "PGUSER", "PGSERVICE", "PGSSLMODE", "PGCONNECT_TIMEOUT"] {
        for value in ["postgres://app:XQZJ8WVK@db/shop", "host=db password=XQZJ8WVK"] {
            let refusal = refusal("", &[(name, value)]);
            assert!(refusal.contains(name) && !refusal.contains(PASSWORD), "{refusal}");
        }
    }
    for (lines, cause) in [
        ("sslmode=disable\nsslmode=require", "twice"),
        ("service=other\n[other]\nsslmode=require", "another service"),
        ("user=app sslmode=require", "one parameter"),
        ("password=XQZJ8WVK host=db", "one parameter"),
        ("user=app\n[shop]\nsslmode=require", "twice"),
    ] {
        home.write(".pg_service.conf", format!("[shop]\n{lines}\n"));
        let refusal = refusal("service=shop", &[]);
        assert!(refusal.contains(cause) && refusal.contains("line "), "{lines}: {refusal}");
        assert!(!refusal.contains(PASSWORD), "{refusal}");
    }
}
