//! Connection strings as people have them, with `psql` as the oracle.

use std::os::unix::fs::PermissionsExt;

use harness::Server;
use scopepool::{ErrorKind, Postgres};

use crate::support::assert_fails;
use crate::support::oracle::{assert_agrees, ours};

const SECRET: &str = "p@ss:w/rd ?'#%é";
const ENCODED: &str = "p%40ss%3Aw%2Frd%20%3F'%23%25%C3%A9";

fn server() -> Server {
    let server = Server::start(&["listen_addresses = '127.0.0.1,::1'"]);
    server
        .sql(&format!("CREATE ROLE app LOGIN PASSWORD $${SECRET}$$; CREATE ROLE plain LOGIN PASSWORD 'pw'"));
    server.sql("CREATE DATABASE \"my db\"");
    server.sql("CREATE DATABASE plain");
    server
}

#[test]
fn each_form_gives_what_psql_gives() {
    let server = server();
    let (port, home, closed) = (server.port(), server.scratch().path(), harness::free_port());
    let (folder, base) = (home.display().to_string(), format!("postgres://plain:pw@127.0.0.1:{port}"));
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    for (text, expected) in [
        (base.clone(), Ok("plain|plain|127.0.0.1")),
        (format!("postgresql://app:{ENCODED}@localhost:{port}/my%20db"), Ok("app|my db")),
        (format!("postgres://plain:pw@[::1]:{port}/"), if has_ipv6 { Ok("::1") } else { Err("[::1]") }),
        (format!("postgres://plain:pw@127.0.0.1:{closed},127.0.0.1:{port}/postgres"), Ok("plain|postgres")),
        (format!("postgres://app@{}:{port}/plain", folder.replace('/', "%2F")), Ok("app|plain|socket")),
        (format!("postgres:///plain?host={folder}&port={port}&user=app"), Ok("app|plain|socket")),
        (
            format!("{base}/x?dbname=postgres&application_name=a+b%20c&options=-c%20search_path%3Ds"),
            Ok("postgres|127.0.0.1|a+b c|s|"),
        ),
        (
            format!("{base}?gssencmode=disable&keepalives_idle=5&connect_timeout=0&client_encoding=UTF8"),
            Ok("plain"),
        ),
        (
            format!(r"host = 127.0.0.1 port={port} user=app password='p@ss:w/rd ?\'#%é' dbname=my\ db"),
            Ok("app|my db"),
        ),
        (format!("host=nowhere.invalid hostaddr=127.0.0.1 port={port} user=plain password=pw"), Ok("plain")),
        (format!("host=127.0.0.1,{folder} port={closed},{port} user=plain"), Ok("socket")),
        (format!("{base}?krbsrvname=x&gsslib=gssapi&replication=false&client_encoding=utf_8"), Ok("plain")),
        (format!("{base}?replication=OFF&tcp_user_timeout=0"), Ok("plain")),
        (format!("{base}?requiressl=1&sslmode=disable"), Ok("plain")),
        (format!("{base}?sslmode=disable&requiressl=1"), Err("TLS")),
        (format!("{base}?sslmode=allow"), Ok("plain")),
        (format!("{base}?sslmode=require"), Err("TLS")),
        (format!("{base}?sslmode=required"), Err("sslmode is \"required\"")),
        (format!("{base}?channel_binding=require"), Err("channel binding")),
        (format!("{base}?schema=public"), Err("\"schema\"")),
        (format!("{base}?target_session_attrs=standby"), Err("not a standby")),
        (format!("{base}?connect_timeout=soon"), Err("connect_timeout")),
        (format!("{base}/%zz"), Err("database name")),
        (format!("postgres://plain@127.0.0.1:{port}"), Err("password missing")),
        (format!("host=127.0.0.1,127.0.0.1 port={port},{port},{port}"), Err("port has 3")),
        ("postgres://plain@127.0.0.1:99999".into(), Err("port")),
        ("postgres://plain@[::1".into(), Err("IPv6")),
        ("host='127.0.0.1".into(), Err("closing quote")),
    ] {
        assert_agrees(&text, home, &[], expected);
    }
}

#[test]
fn variables_and_files_fill_in_what_the_string_leaves_out() {
    let server = server();
    let (port, home) = (server.port().to_string(), server.scratch().path());
    let place = [("PGHOST", "127.0.0.1"), ("PGPORT", port.as_str())];
    let check = |text: &str, more: &[(&str, &str)], expected: Result<&str, &str>| {
        assert_agrees(text, home, &[&place, more].concat(), expected)
    };
    let all = [
        ("PGUSER", "app"),
        ("PGPASSWORD", SECRET),
        ("PGDATABASE", "my db"),
        ("PGAPPNAME", "named"),
        ("PGTZ", "UTC+3"),
    ];
    check("postgres://", &all, Ok("app|my db|127.0.0.1|named"));
    check("plain", &all, Ok("app|plain"));
    check("postgres://plain:pw@/postgres", &all, Ok("plain|postgres"));
    check("user=plain password=pw", &[("PGOPTIONS", "-c search_path=elsewhere")], Ok("|elsewhere|"));
    check("user=plain password=pw", &[("PGSSLMODE", "require")], Err("TLS"));
    check("user=plain password=pw sslmode=disable", &[("PGSSLMODE", "require")], Ok("plain"));
    check("user=plain password=pw requiressl=1", &[("PGSSLMODE", "prefer")], Err("TLS"));
    check("user=plain password=pw sslmode=''", &[("PGSSLMODE", "require")], Err("TLS"));
    check("user=plain password=pw", &[("PGREQUIRESSL", "1")], Err("TLS"));
    check("user=plain password=pw", &[("PGREQUIRESSL", "1"), ("PGSSLMODE", "prefer")], Ok("plain"));
    check("user=plain password=pw", &[("PGTZ", "Asia/Tokyo"), ("PGOPTIONS", "-c timezone=UTC")], Ok("Tokyo"));
    check("user=plain password=pw", &[("PGSSLMODE", "on")], Err("PGSSLMODE"));

    let lines = format!(
        "# comment\nother:*:*:*:no\n127.0.0.1:{port}:my db:app:{}\r\n*:*:*:plain:pw\n*:*:*:*:no",
        SECRET.replace(':', "\\:")
    );
    let file = server.scratch().write(".pgpass", lines);
    check("user=app dbname='my db'", &[], Ok("app|my db"));
    check("user=plain", &[], Ok("plain"));
    check("user=app dbname=plain", &[], Err("28P01"));
    check("user=app dbname=plain", &[], Err(&format!("the password from {}", file.display())));
    check("user=plain", &[("PGPASSFILE", "/nowhere")], Err("password missing"));
    std::fs::set_permissions(file, PermissionsExt::from_mode(0o644)).unwrap();
    check("user=plain", &[], Err("password missing"));

    server.scratch().write(
        ".pg_service.conf",
        "[other]\nuser=no\n[shop] # live\n# comment\nuser=plain\npassword=pw\ndbname=postgres\n",
    );
    check("service=shop", &[("PGUSER", "app")], Ok("plain|postgres"));
    check("dbname=plain", &[("PGSERVICE", "shop")], Ok("plain|plain"));
    check("service=shop", &[("PGSERVICEFILE", "/nowhere")], Err("/nowhere"));
    check("service=missing", &[], Err("\"missing\""));
}

#[test]
fn what_a_dotenv_file_adds_is_ignored() {
    let server = server();
    let (port, home) = (server.port(), server.scratch().path());
    for text in [
        format!("postgres://plain:pw@127.0.0.1:{port}/postgres"),
        format!("host=127.0.0.1 port={port} user=plain password=pw"),
    ] {
        let clean = ours(&text, home, &[]).unwrap();
        for pasted in [
            format!("  {text}\t"),
            format!("{text}\r\n"),
            format!("\u{feff}{text}\n"),
            format!("\"{text}\"\r"),
            format!("'{text}'"),
        ] {
            assert_eq!(ours(&pasted, home, &[]).as_ref(), Ok(&clean), "{pasted:?}");
        }
    }
    assert!(
        ours(&format!("jdbc:postgresql://127.0.0.1:{port}/postgres?user=plain&password=pw"), home, &[])
            .is_ok()
    );
    let variables = [
        ("PGHOST", "127.0.0.1\r"),
        ("PGPORT", &format!("{port}\r")),
        ("PGUSER", "plain\r"),
        ("PGPASSWORD", "pw\r"),
    ];
    assert!(ours("", home, &variables).is_ok());
}

#[test]
fn a_mangled_string_names_its_fault_and_never_quotes_the_password() {
    for (text, words) in [
        ("postgres://u:hunter@2two@host/db", "percent-encode @"),
        ("postgres://u:hunter/2two@host/db", "percent-encode @"),
        ("postgres://u:hunter%2two@host/db", "password has a bad percent escape"),
        ("postgres://u:hunter2two/db", "port"),
        ("postgres://host/db?password=hunter&2two", "password"),
        ("password=hunter 2two", "password"),
        ("u:hunter2two@host/db", "neither"),
        ("u:hunter2two@host/db?sslmode=require", "no parameter"),
        ("DATABASE_URL=postgres://u:hunter2two@host/db", "without its name"),
        ("mysql://u:hunter2two@host/db", "scheme is \"mysql\""),
        ("\"postgres://u:hunter2two@host/db", "quote"),
        ("postgres://u:hunter2two@host/db?pgbouncer=true", "transaction_pooler"),
        ("postgres://u:hunter2two@host/db?gssencmode=require", "gssencmode"),
        ("postgres://u:hunter2two@host/db?require_auth=md5", "require_auth is not supported"),
        ("postgres://u:hunter2two@host/db?sslrootcert=system&sslmode=require", "verify-full"),
    ] {
        let message = assert_fails(Postgres::from_url(text), ErrorKind::Config, words).to_string();
        assert!(!message.contains("hunter") && !message.contains("2two"), "{message}");
    }
}

#[test]
fn no_string_makes_it_panic() {
    let pieces = [
        "postgres://",
        "host",
        "port",
        "password",
        "=",
        "'",
        "\"",
        "\\",
        " ",
        "@",
        ":",
        "/",
        "?",
        "&",
        "%",
        "[",
        "]",
        ",",
        "é",
        "1",
        "\0",
    ];
    let mut rng = fastrand::Rng::with_seed(1);
    let text = |_| (0..rng.usize(..10)).map(|_| pieces[rng.usize(..pieces.len())]).collect::<String>();
    let accepted = (0..20_000).map(text).filter(|text| Postgres::from_url(text).is_ok()).count();
    assert!((1000..19_000).contains(&accepted), "{accepted}");
}

#[cfg(target_os = "linux")]
#[test]
fn a_host_after_an_at_sign_is_an_abstract_socket() {
    let name = format!("@scopepool-test-{}", std::process::id());
    let server = Server::create();
    server.configure(&[&format!("unix_socket_directories = '{},{name}'", server.scratch().path().display())]);
    server.boot();
    let text = format!("host={name} port={} user=postgres", server.port());
    assert_agrees(&text, server.scratch().path(), &[], Ok("socket"));
}

#[test]
fn files_are_read_with_any_line_end_and_named_if_they_are_not_utf8() {
    let server = server();
    let service = format!("# café\n[shop]\nhost=127.0.0.1\nport={}\nuser=app\ndbname=plain\n", server.port());
    let passwords = format!("other:*:*:*:no\n*:*:*:app:{}\n*:*:*:*:no\n", SECRET.replace(':', "\\:"));
    for (line_end, mark) in [("\n", ""), ("\r", ""), ("\r\n", "\u{feff}"), ("\r", "\u{feff}")] {
        for (name, text) in [(".pg_service.conf", &service), (".pgpass", &passwords)] {
            server.scratch().write(name, format!("{mark}{}", text.replace('\n', line_end)));
        }
        let who = ours("service=shop", server.scratch().path(), &[]);
        assert!(who.as_ref().is_ok_and(|who| who.starts_with("app|plain")), "{line_end:?} {mark:?}: {who:?}");
    }
    for (name, text) in [(".pgpass", &passwords), (".pg_service.conf", &service)] {
        for mark in ["", "\u{feff}"] {
            let utf16 = Vec::from_iter(format!("{mark}{text}").encode_utf16().flat_map(u16::to_le_bytes));
            server.scratch().write(name, utf16);
            let refusal = ours("service=shop", server.scratch().path(), &[]).unwrap_err();
            assert!(refusal.contains(name) && refusal.contains("UTF-8"), "{refusal}");
        }
    }
}

#[test]
fn what_libpq_16_to_18_added_is_taken_or_refused_by_name() {
    for taken in
        ["gssdelegation=1", "min_protocol_version=3.0", "max_protocol_version=latest", "sslcertmode=allow"]
    {
        Postgres::from_url(&format!("host=db {taken}")).unwrap();
    }
    for refused in [
        "min_protocol_version=3.2",
        "oauth_client_id=a",
        "oauth_client_secret=hunter",
        "oauth_issuer=a",
        "oauth_scope=a",
        "replication=database",
        "scram_client_key=hunter",
        "scram_server_key=hunter",
        "sslcertmode=require",
        "sslkeylogfile=a",
    ] {
        let name = refused.split('=').next().unwrap();
        let message = assert_fails(Postgres::from_url(refused), ErrorKind::Config, name).to_string();
        assert!(!message.contains("unknown") && !message.contains("hunter"), "{message}");
    }
}

#[test]
fn an_old_way_of_asking_for_tls_never_weakens_a_mode() {
    for (text, mode) in [
        ("postgresql://db/?ssl=true", "Require"),
        ("postgresql://db/?sslmode=verify-full&ssl=true", "VerifyFull"),
        ("postgresql://db/?sslmode=verify-ca&requiressl=0", "VerifyCa"),
        ("jdbc:postgresql://db/?ssl=true", "VerifyFull"),
        ("jdbc:postgresql://db/?ssl", "VerifyFull"),
        ("jdbc:postgresql://db/?sslmode=verify-full&ssl=true", "VerifyFull"),
        ("jdbc:postgresql://db/?ssl=true&sslmode=require", "Require"),
        ("jdbc:postgresql://db/?sslmode=require&ssl=false", "Require"),
    ] {
        let shown = format!("{:?}", Postgres::from_url(text).unwrap());
        assert!(shown.contains(&format!("sslmode: {mode},")), "{text}: {shown}");
    }
}
