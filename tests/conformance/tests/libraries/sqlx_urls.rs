//! Through sqlx too, a connection string drops no protection and shows no password.

use conformance::{Bench, Engine, Library};
use scopepool_sqlx::{MySqlPool, PgPool, SqlitePool};
use sqlx::mysql::MySqlSslMode;
use sqlx::postgres::PgSslMode;
use sqlx::query_scalar;

#[track_caller]
fn assert_refused<T>(result: sqlx::Result<T>, cause: &str) {
    let Err(error @ sqlx::Error::Configuration(_)) = result else { panic!("{cause} was not refused") };
    assert!(error.to_string().contains(cause) && !format!("{error:?}").contains("hunter2"), "{error}");
}

#[tokio::test]
async fn on_postgres_a_protection_is_kept_or_refused() {
    let open = |rest| PgPool::connect_lazy(&format!("postgres://app:hunter2@db/shop{rest}"));
    for (rest, mode) in [
        ("?ssl=true", PgSslMode::Require),
        ("?requiressl=1", PgSslMode::Require),
        ("?ssl-mode=verify-full&ssl-ca=ca.crt", PgSslMode::VerifyFull),
        ("?sslmode=require&sslrootcert=ca.crt", PgSslMode::VerifyCa),
        ("?sslmode=prefer&sslrootcert=ca.crt", PgSslMode::VerifyCa),
        ("?sslrootcert=system", PgSslMode::VerifyFull),
    ] {
        let given = open(rest).unwrap().connect_options().get_ssl_mode();
        assert_eq!(format!("{given:?}"), format!("{mode:?}"), "{rest}");
    }
    for (rest, cause) in [
        ("?sslMode=require", "sslMode"),
        ("&sslmode=require", "another parameter"),
        ("?channel_binding=require", "channel_binding"),
        ("?sslpassword=hunter2", "sslpassword"),
        ("?sslcrl=revoked.crl", "sslcrl"),
        ("?ssl_min_protocol_version=TLSv1.3", "ssl_min_protocol_version"),
        ("?target_session_attrs=standy", "target_session_attrs"),
        ("?statement-cache-capacity=5;password=hunter2", "another parameter"),
    ] {
        assert_refused(open(rest), cause);
    }
}

#[tokio::test]
async fn on_postgres_the_parameters_of_sqlxs_own_still_work() {
    let bench = Bench::new(Library::Sqlx, Engine::Postgres).await;
    let more =
        "statement-cache-capacity=5&options[app.one]=a+b&options=-c+app.two%3D2&application_name=c%2Bd";
    let url = format!("{}{}{more}", bench.url(), if bench.url().contains('?') { '&' } else { '?' });
    let pool = PgPool::connect(&url).await.unwrap();
    let settings = "SELECT concat_ws('|', current_setting('app.one'), current_setting('app.two'), \
        current_setting('application_name'))";
    assert_eq!(query_scalar::<_, String>(settings).fetch_one(&pool).await.unwrap(), "a b|2|c+d");

    let options =
        PgPool::connect_lazy("postgres://me@host:p@ss@[::1]:6432/my%20db").unwrap().connect_options();
    assert_eq!((options.get_username(), options.get_port()), ("me@host", 6432));
    assert_eq!((options.get_host(), options.get_database()), ("::1", Some("my db")));
}

#[tokio::test]
async fn on_mysql_a_protection_is_kept_or_refused() {
    let open = |rest| MySqlPool::connect_lazy(&format!("mysql://app:hunter2@db/shop{rest}"));
    for (rest, mode) in [
        ("?ssl-mode=REQUIRED&timezone=%2B01:00", MySqlSslMode::Required),
        ("#?sslmode=required", MySqlSslMode::Required),
        ("?ssl-ca=ca.crt", MySqlSslMode::VerifyCa),
        ("?ssl-ca=ca.crt&ssl-mode=verify_identity", MySqlSslMode::VerifyIdentity),
    ] {
        let given = open(rest).unwrap().connect_options().get_ssl_mode();
        assert_eq!(format!("{given:?}"), format!("{mode:?}"), "{rest}");
    }
    for (rest, cause) in [
        ("?sslMode=REQUIRED", "sslMode"),
        ("?ssl_mode=REQUIRED", "ssl_mode"),
        ("?useSSL=true", "useSSL"),
        ("&ssl-mode=REQUIRED", "another parameter"),
        ("?charset=utf8mb4;ssl-mode=REQUIRED", "another parameter"),
        ("?ssl-mode=REQUIRED&sslmode=DISABLED", "twice"),
    ] {
        assert_refused(open(rest), cause);
    }
    assert_refused(MySqlPool::connect_lazy("postgres://app:hunter2@db/shop"), "mysql://");
}

#[tokio::test]
async fn on_sqlite_a_url_without_a_file_is_refused() {
    for url in ["", " \n", "sqlite:", "sqlite://?mode=rwc"] {
        assert_refused(SqlitePool::connect(url).await, "no file");
    }
    let pool = SqlitePool::connect_lazy_with("".parse().unwrap());
    let error = sqlx::query("CREATE TABLE t (id int)").execute(&pool).await.unwrap_err();
    assert!(error.to_string().contains("no file"), "{error}");
    SqlitePool::connect("sqlite::memory:\r\n").await.unwrap();
}
