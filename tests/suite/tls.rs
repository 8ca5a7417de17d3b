//! Every `sslmode` against real certificates, with `psql` as the oracle.

use std::process::Command;

use harness::{PASSWORD, Server, run};
use scopepool::ErrorKind::{Config, Connect};
use scopepool::postgres::driver::NoTls;
use scopepool::{Error, PgPool, Pool, Postgres};

use crate::support::oracle::{assert_agrees, ours};
use crate::support::{SLEEPING, assert_fails, eventually, pid_of, pool_at};

const MAKE_CERTIFICATES: &str = r#"
    set -e
    key="-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    own() { openssl req -x509 $key -days 2 -subj "/CN=$2" -keyout $1.key -out $1.crt; }
    signed() {
        openssl req $key -subj "/CN=$2" -keyout $1.key -out $1.csr
        echo "$3" > $1.ext
        openssl x509 -req -in $1.csr -CA ca.crt -CAkey ca.key -days ${4:-2} ${3:+-extfile $1.ext} -out $1.crt
    }
    own ca authority; own other stranger; own self localhost
    signed good ignored subjectAltName=DNS:localhost
    signed expired ignored subjectAltName=DNS:localhost -1
    signed plain localhost
    signed client holder
    printf '[ca]\ndefault_ca=c\n[c]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\ndefault_crl_days=2\n' > ca.cnf
    touch index; echo 01 > number
    openssl ca -config ca.cnf -cert ca.crt -keyfile ca.key -revoke good.crt
    openssl ca -config ca.cnf -cert ca.crt -keyfile ca.key -gencrl -out revoked.crl
    chmod 600 *.key"#;

const RULES: &str = "local all all trust
    hostssl all holder 127.0.0.1/32 cert
    hostssl all secure 127.0.0.1/32 scram-sha-256
    hostnossl all insecure 127.0.0.1/32 scram-sha-256
    host all postgres 127.0.0.1/32 scram-sha-256";

fn server(certificate: &str) -> Server {
    let server = Server::create();
    run(server.scratch().command("sh").args(["-c", MAKE_CERTIFICATES]));
    server.scratch().write("data/pg_hba.conf", RULES);
    let files =
        [format!("ssl_cert_file = '../{certificate}.crt'"), format!("ssl_key_file = '../{certificate}.key'")];
    server.configure(&["ssl = on", "ssl_ca_file = '../ca.crt'", &files[0], &files[1]]);
    server.boot();
    server.sql(
        &["holder", "secure", "insecure"]
            .map(|name| format!("CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}';"))
            .concat(),
    );
    server
}

fn text(server: &Server, more: &str) -> String {
    let more = more.replace('~', &server.scratch().path().display().to_string());
    format!(
        "host=localhost hostaddr=127.0.0.1 port={} dbname=postgres user=postgres password={PASSWORD} {more}",
        server.port()
    )
}

#[track_caller]
fn check(server: &Server, cases: &[(&str, Result<&str, &str>)]) {
    for (more, expected) in cases {
        assert_agrees(&text(server, more), server.scratch().path(), &[], *expected);
    }
}

const PLAIN: Result<&str, &str> = Ok("|clear");
const TLS: Result<&str, &str> = Ok("tls TLSv1.3");

#[test]
#[ignore = "needs OpenSSL and a server with TLS"]
fn each_mode_verifies_as_much_as_psql_does() {
    let server = server("good");
    // libpq wants a key that only its own user can read.
    let key = std::fs::read(server.scratch().path().join("client.key")).unwrap();
    std::fs::write(server.scratch().path().join("mine.key"), key).unwrap();
    run(Command::new("chmod").arg("600").arg(server.scratch().path().join("mine.key")));
    check(
        &server,
        &[
            ("sslmode=disable", PLAIN),
            ("sslmode=allow", PLAIN),
            ("sslmode=allow user=secure", TLS),
            ("", TLS),
            ("sslmode=prefer user=insecure", PLAIN),
            ("sslmode=disable user=secure", Err("28000")),
            ("sslmode=require", TLS),
            ("sslmode=require user=insecure", Err("28000")),
            ("sslmode=require sslrootcert=~/other.crt", Err("UnknownIssuer")),
            ("sslmode=require ssl_max_protocol_version=TLSv1.2", Ok("TLSv1.2")),
            ("sslmode=require channel_binding=require", TLS),
            ("sslmode=verify-full host=~ hostaddr=''", Ok("socket")),
            ("sslmode=verify-ca", Err("no root certificate")),
            ("sslmode=verify-ca sslrootcert=~/missing.crt", Err("missing.crt")),
            ("sslmode=verify-ca sslrootcert=~/ca.key", Err("does not hold a certificate")),
            ("sslmode=verify-ca sslrootcert=~/other.crt", Err("UnknownIssuer")),
            ("sslmode=verify-ca sslrootcert=~/ca.crt host=elsewhere", TLS),
            ("sslmode=verify-ca sslrootcert=~/ca.crt sslcrl=~/revoked.crl", Err("Revoked")),
            ("sslmode=verify-ca sslrootcert=~/ca.crt sslcrl=~/revoked.crl host=elsewhere", Err("Revoked")),
            ("sslmode=verify-full sslrootcert=~/ca.crt", TLS),
            ("sslmode=verify-full sslrootcert=~/ca.crt host=elsewhere", Err("not valid for name")),
            ("sslmode=verify-full sslrootcert=~/ca.crt host=ignored", Err("not valid for name")),
            ("sslmode=verify-full sslrootcert=~/ca.crt host=127.0.0.1", Err("not valid for name")),
            ("sslmode=require user=holder", Err("certificate")),
            ("sslmode=require user=holder sslcert=~/client.crt sslkey=~/mine.key", Ok("/CN=holder")),
        ],
    );
    let home = server.scratch().path();
    let trusting = |name: &str| {
        ours(
            &text(&server, "sslrootcert=system"),
            home,
            &[("SSL_CERT_FILE", home.join(name).to_str().unwrap())],
        )
    };
    assert!(
        trusting("ca.crt").unwrap().contains("tls")
            && trusting("other.crt").unwrap_err().contains("UnknownIssuer")
    );
    std::fs::create_dir(home.join(".postgresql")).unwrap();
    std::fs::copy(home.join("ca.crt"), home.join(".postgresql/root.crt")).unwrap();
    check(&server, &[("sslmode=verify-full", TLS)]);
}

#[test]
#[ignore = "needs OpenSSL and a server with TLS"]
fn self_signed_old_and_expired_certificates_are_taken_as_psql_takes_them() {
    let own = "sslmode=verify-full sslrootcert=~/self.crt";
    check(
        &server("self"),
        &[
            ("sslmode=require", TLS),
            (own, TLS),
            (&format!("{own} host=elsewhere"), Err("NotValidForName")),
            ("sslmode=verify-ca sslrootcert=~/ca.crt", Err("certificate")),
        ],
    );
    check(&server("plain"), &[("sslmode=require channel_binding=require", TLS)]);
    check(
        &server("expired"),
        &[("sslmode=require", TLS), ("sslmode=verify-ca sslrootcert=~/ca.crt", Err("xpired"))],
    );
}

#[tokio::test]
#[ignore = "needs OpenSSL and a server with TLS"]
async fn a_cancel_request_uses_tls_and_so_does_a_connector_of_ones_own() -> Result<(), Error> {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let server = server("good");
    let gate = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (port, through) =
        (server.port(), format!("port={} sslmode=require", gate.local_addr().unwrap().port()));
    // Passes on only connections that start by asking for TLS.
    tokio::spawn(async move {
        while let Ok((mut client, _)) = gate.accept().await {
            let request = client.read_u64().await.unwrap();
            assert_eq!(request, 0x0000_0008_04d2_162f);
            let mut backend = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            backend.write_u64(request).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut client, &mut backend).await });
        }
    });
    use rustls::pki_types::pem::PemObject;
    let mut roots = rustls::RootCertStore::empty();
    roots
        .add(
            rustls::pki_types::CertificateDer::from_pem_file(server.scratch().path().join("ca.crt")).unwrap(),
        )
        .unwrap();
    #[allow(deprecated, reason = "it is the form that takes whichever provider is built in")]
    let connector = rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let own = Postgres::from_url(&text(&server, &through))?
        .tls_connector(tokio_postgres_rustls::MakeRustlsConnect::new(connector));
    for pool in [pool_at(&text(&server, &through), 1), Pool::builder(own).max_size(1).build()?] {
        let backend = pid_of(&pool).await?;
        tokio::select! {
            _ = pool.batch_execute("SELECT pg_sleep(600)") => unreachable!(),
            () = eventually(async || server.sql(SLEEPING) == "1") => {}
        }
        assert_eq!(pid_of(&pool).await?, backend, "the cancel worked, so the connection was kept");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs OpenSSL and a server with TLS"]
async fn a_cancel_request_does_not_read_the_certificates_again() -> Result<(), Error> {
    let server = server("good");
    let pool = pool_at(&text(&server, "sslmode=verify-full sslrootcert=~/ca.crt"), 1);
    let backend = pid_of(&pool).await?;
    std::fs::remove_file(server.scratch().path().join("ca.crt")).unwrap();
    tokio::select! {
        _ = pool.batch_execute("SELECT pg_sleep(600)") => unreachable!(),
        () = eventually(async || server.sql(SLEEPING) == "1") => {}
    }
    assert_eq!(pid_of(&pool).await?, backend, "the cancel worked, so the connection was kept");
    Ok(())
}

#[tokio::test]
#[ignore = "needs OpenSSL and a server with TLS"]
async fn the_connect_deadline_covers_silence_after_the_handshake() {
    let server = server("good");
    // The server holds its answer to the login, after the handshake.
    server.configure(&["post_auth_delay = 600"]);
    server.stop();
    server.boot();
    assert_fails(
        PgPool::connect(&text(&server, "sslmode=require connect_timeout=1")).await,
        Connect,
        "no answer within 1s",
    );
}

#[test]
fn a_connector_of_ones_own_never_stands_in_for_verification_that_was_asked_for() {
    for more in ["sslmode=verify-full", "sslmode=require sslrootcert=ca.crt"] {
        let postgres = Postgres::from_url(&format!("host=localhost {more}")).unwrap().tls_connector(NoTls);
        assert_fails(Pool::builder(postgres).build(), Config, "connector of your own");
    }
}

#[test]
#[ignore = "needs OpenSSL and a server with TLS"]
fn ssl_true_after_jdbc_verifies_the_certificate_and_the_name() {
    let server = server("self");
    let home = server.scratch().path();
    let url = |host: &str, root: &str| {
        let (port, root) = (server.port(), home.join(root));
        format!(
            "jdbc:postgresql://{host}:{port}/postgres?user=postgres&password={PASSWORD}&sslrootcert={}&ssl=true",
            root.display()
        )
    };
    assert!(ours(&url("localhost", "self.crt"), home, &[]).unwrap().contains("tls"));
    for refused in [url("127.0.0.1", "self.crt"), url("localhost", "other.crt")] {
        assert!(ours(&refused, home, &[]).unwrap_err().contains("invalid peer certificate"));
    }
}

#[test]
#[ignore = "needs OpenSSL and a server with TLS"]
fn a_root_that_does_not_match_never_leads_to_plain_text() {
    let server = server("good");
    let (home, other) = (server.scratch().path(), server.scratch().path().join("other.crt"));
    let variables = [("PGSSLROOTCERT", other.to_str().unwrap())];
    for more in ["sslrootcert=~/other.crt", "", "sslmode=prefer", "sslmode=require sslrootcert=''"] {
        let refusal = ours(&text(&server, more), home, &variables).unwrap_err();
        assert!(refusal.contains("UnknownIssuer"), "{more}: {refusal}");
    }
    let refusal = ours(&text(&server, "sslrootcert=~/ca.crt user=insecure"), home, &[]).unwrap_err();
    assert!(refusal.contains("28000"), "{refusal}");
}

#[test]
#[ignore = "needs OpenSSL and a server with TLS"]
fn prefer_does_not_go_on_in_plain_text_where_psql_has_tls() {
    let server = server("good");
    server.configure(&["ssl_max_protocol_version = 'TLSv1.2'", "ssl_ciphers = 'ECDHE-ECDSA-AES128-SHA256'"]);
    server.stop();
    server.boot();
    let (text, home) = (text(&server, ""), server.scratch().path());
    assert!(crate::support::oracle::psql(&text, home, &[]).unwrap().contains("tls TLSv1.2"));
    assert!(ours(&text, home, &[]).unwrap_err().contains("offers TLS that rustls cannot use"));
}

/// A provider is the whole process's, so this runs in one of its own.
#[tokio::test]
#[ignore = "needs OpenSSL and a server with TLS"]
#[allow(deprecated, reason = "ring is the provider that is at hand")]
async fn the_applications_own_provider_is_used() -> Result<(), Error> {
    let Ok(text) = std::env::var("WITH_OWN_PROVIDER") else {
        let server = server("good");
        run(crate::support::rerun("tls::the_applications_own_provider_is_used")
            .env("WITH_OWN_PROVIDER", text(&server, "")));
        return Ok(());
    };
    let mut provider = rustls::crypto::ring::default_provider();
    provider
        .cipher_suites
        .retain(|suite| suite.suite() == rustls::CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);
    provider.install_default().unwrap();
    let cipher = "SELECT cipher FROM pg_stat_ssl WHERE pid = pg_backend_pid()";
    let cipher: String = PgPool::connect(&text).await?.query_one_scalar(cipher, &[]).await?;
    assert_eq!(cipher, "TLS_CHACHA20_POLY1305_SHA256");
    Ok(())
}
