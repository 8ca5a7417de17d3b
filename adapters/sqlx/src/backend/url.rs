//! Turns connection strings into sqlx's options.
//!
//! sqlx's own parsers ignore a parameter that they do not know, even one that asks for TLS, and can log its value. So the pool's
//! parser reads the string, and sqlx is given only what it understands.

use scopepool::internal::rules::conninfo::{self, Flavor, Pairs};
use scopepool::{Error, ErrorKind};
use sqlx::ConnectOptions;

/// Passes `parameters` through sqlx's own parser, as sqlx has no setter for some of them.
fn options_from<O: ConnectOptions>(scheme: &str, parameters: Pairs) -> Result<O, Error> {
    let mut url = sqlx_core::Url::parse(&format!("{scheme}://")).expect("a scheme is a URL");
    url.query_pairs_mut().extend_pairs(parameters);
    O::from_url(&url).map_err(|error| Error::new(ErrorKind::Config, error))
}

#[cfg(feature = "postgres")]
pub(super) fn postgres(text: &str) -> Result<super::Hosts<sqlx::Postgres>, Error> {
    use conninfo::Keywords;

    // sqlx appends each `options` value to the earlier ones, and reads `PGOPTIONS` itself.
    let is_own =
        |(key, _): &(String, String)| key.starts_with("options") || key == "statement-cache-capacity";
    let (mut parameters, shared): (Pairs, _) =
        conninfo::parse(text, Flavor::SqlxPostgres)?.into_iter().partition(is_own);
    let keywords = Keywords::gather(shared)?;
    refuse_what_sqlx_lacks(&keywords)?;
    if keywords.text("options") != conninfo::variable("PGOPTIONS")? {
        parameters.splice(..0, keywords.text("options").map(|options| ("options".into(), options)));
    }
    let list = |key| keywords.list::<String>(key, "a list");
    let places = [("host", list("host")?), ("hostaddr", list("hostaddr")?), ("port", list("port")?)];
    let count = places[0].1.len().max(places[1].1.len()).max(1);
    for (key, values) in &places {
        if ![0, count].contains(&values.len()) && (*key, values.len()) != ("port", 1) {
            return Err(Error::new(
                ErrorKind::Config,
                format!("there are {count} hosts, but {key} has {} entries", values.len()),
            ));
        }
    }
    let host = |index| {
        let own = places.iter().filter_map(|(key, values)| {
            Some((key.to_string(), values.get(index).or(values.first())?.clone()?))
        });
        postgres_host(&keywords, parameters.iter().cloned().chain(own).collect()).map(super::Host)
    };
    Ok(super::Hosts {
        all: (0..count).map(host).collect::<Result<_, _>>()?,
        choice: keywords.host_choice()?,
        connect_timeout: keywords.connect_timeout()?,
    })
}

/// The options for one host, which is among the `parameters`.
#[cfg(feature = "postgres")]
fn postgres_host(
    keywords: &conninfo::Keywords,
    mut parameters: Pairs,
) -> Result<sqlx::postgres::PgConnectOptions, Error> {
    use conninfo::{SslMode, files};
    use sqlx::postgres::PgSslMode;

    let host = parameters.iter().find(|(key, _)| key == "host").map(|(_, host)| host.clone());
    for key in ["user", "dbname", "application_name", "sslcert", "sslkey", "sslrootcert"] {
        // sqlx has its own root certificates, and accepts a certificate's contents in an environment variable in place
        // of a file name.
        let is_for_sqlx =
            |value: &String| !(key == "sslrootcert" && value == "system" || value.starts_with("-----"));
        parameters.extend(keywords.text(key).filter(is_for_sqlx).map(|value| (key.into(), value)));
    }
    // Without a password sqlx would read the password file, and log any line of it that is malformed.
    parameters.push(("password".into(), String::new()));
    let mut options: sqlx::postgres::PgConnectOptions = options_from("postgres", parameters)?;

    // libpq verifies whenever it has a root certificate, and sqlx only in the modes that say so.
    let has_named_root = keywords.text("sslrootcert").is_some();
    let default_root = files::default_tls_file("root.crt").filter(|_| !has_named_root);
    let mode = match keywords.ssl_mode()? {
        SslMode::Disable => PgSslMode::Disable,
        SslMode::Allow if !has_named_root => PgSslMode::Allow,
        SslMode::Prefer if !has_named_root => PgSslMode::Prefer,
        SslMode::Require if !has_named_root && default_root.is_none() => PgSslMode::Require,
        SslMode::VerifyFull => PgSslMode::VerifyFull,
        _ => PgSslMode::VerifyCa,
    };
    if let Some(root) = default_root {
        options = options.ssl_root_cert(root);
    }
    let file = keywords.text("passfile").map(Into::into).or_else(files::default_password_file);
    let password = match (keywords.text("password"), file) {
        (None, Some(file)) => {
            let (user, port) = (options.get_username(), options.get_port().to_string());
            let database = options.get_database().unwrap_or(user);
            files::password(&file, [host.as_deref().unwrap_or("localhost"), &port, database, user])?
                .and_then(|password| String::from_utf8(password).ok())
        }
        (given, _) => given,
    };
    Ok(options.ssl_mode(mode).password(&password.unwrap_or_default()))
}

#[cfg(feature = "postgres")]
fn refuse_what_sqlx_lacks(keywords: &conninfo::Keywords) -> Result<(), Error> {
    const WHY: &str = "sqlx cannot do that, so leave it out or use the native manager";
    keywords.refuse_unsupported()?;
    keywords.refuse_unless("channel_binding", WHY, |value| ["disable", "prefer"].contains(&value))?;
    keywords.refuse_unless("sslcertmode", WHY, |value| value == "allow")?;
    keywords.refuse_unless("sslcrl", WHY, |_| false)?;
    keywords.refuse_unless("ssl_min_protocol_version", WHY, |value| {
        ["tlsv1", "tlsv1.1", "tlsv1.2"].contains(&value)
    })?;
    keywords.list::<std::num::NonZeroU16>("port", "a number from 1 to 65535").map(drop)
}

#[cfg(feature = "mysql")]
pub(super) fn mysql(text: &str) -> Result<sqlx::mysql::MySqlConnectOptions, Error> {
    use sqlx::mysql::{MySqlConnectOptions, MySqlSslMode};

    let is_place =
        |(key, _): &(String, String)| ["host", "port", "user", "password", "dbname"].contains(&key.as_str());
    let (place, mut parameters): (Pairs, Pairs) =
        conninfo::parse(text, Flavor::SqlxMySql)?.into_iter().partition(is_place);
    let root = parameters.extract_if(.., |(key, _)| key == "sslrootcert").last();
    let mut options: MySqlConnectOptions = options_from("mysql", parameters)?;
    for (key, value) in &place {
        let bad_port = |_| Error::new(ErrorKind::Config, "the port is not a number from 1 to 65535");
        options = match key.as_str() {
            "host" => options.host(value),
            "port" => options.port(value.parse().map_err(bad_port)?),
            "user" => options.username(value),
            "password" => options.password(value),
            _ => options.database(value),
        };
    }
    // As for MySQL's own client, a root certificate asks for verification.
    Ok(match (root, options.get_ssl_mode()) {
        (Some((_, root)), MySqlSslMode::Preferred | MySqlSslMode::Required) => {
            options.ssl_ca(root).ssl_mode(MySqlSslMode::VerifyCa)
        }
        (Some((_, root)), _) => options.ssl_ca(root),
        (None, _) => options,
    })
}
