//! The keywords of libpq 18, and those of sqlx.

/// Each keyword, and the environment variable that fills it in. `PGCLIENTENCODING` is left out, as it describes a
/// terminal, and text here is always UTF-8.
pub(super) const KEYWORDS: &[(&str, &str)] = &[
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("fallback_application_name", ""),
    ("gssencmode", "PGGSSENCMODE"),
    ("gssdelegation", "PGGSSDELEGATION"),
    ("gsslib", "PGGSSLIB"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("keepalives", ""),
    ("keepalives_count", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("krbsrvname", "PGKRBSRVNAME"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("max_protocol_version", "PGMAXPROTOCOLVERSION"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("oauth_client_id", ""),
    ("oauth_client_secret", ""),
    ("oauth_issuer", ""),
    ("oauth_scope", ""),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("replication", ""),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", ""),
    ("scram_client_key", ""),
    ("scram_server_key", ""),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcompression", "PGSSLCOMPRESSION"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslkeylogfile", ""),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslpassword", ""),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("tcp_user_timeout", ""),
    ("user", "PGUSER"),
];

/// Ignoring one of these would connect with less protection than was asked for, or not at all.
pub(super) const UNSUPPORTED: &[&str] = &[
    "oauth_client_id",
    "oauth_client_secret",
    "oauth_issuer",
    "oauth_scope",
    "require_auth",
    "requirepeer",
    "scram_client_key",
    "scram_server_key",
    "sslcrldir",
    "sslkeylogfile",
    "sslpassword",
];

/// The keywords that can ask for more protection than the default.
pub(super) const PROTECTIONS: &[&str] = &[
    "channel_binding",
    "gssencmode",
    "requiressl",
    "ssl_min_protocol_version",
    "sslcertmode",
    "sslcrl",
    "sslmode",
    "sslrootcert",
];

/// sqlx's other spellings of libpq's keywords.
const SQLX_ALIASES: &[(&str, &str)] = &[
    ("ssl-ca", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
    ("ssl-mode", "sslmode"),
    ("ssl-root-cert", "sslrootcert"),
    ("sslca", "sslrootcert"),
];

/// What sqlx reads in a MySQL URL. It ignores anything else in silence.
const MYSQL_KEYWORDS: &[&str] = &[
    "charset",
    "collation",
    "socket",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "statement-cache-capacity",
    "time-zone",
    "timezone",
    "tls-sni-servername",
];

/// Which library's syntax a connection string has.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Flavor {
    Libpq,
    /// libpq's keywords, and a few of sqlx's own.
    SqlxPostgres,
    SqlxMySql,
}

impl Flavor {
    /// The URL schemes of this flavor, with the usual one first.
    pub(super) fn schemes(self) -> [&'static str; 2] {
        if self == Self::SqlxMySql { ["mysql", "mariadb"] } else { ["postgres", "postgresql"] }
    }

    /// The keyword that `key` stands for, if it is one.
    pub(super) fn keyword(self, key: &str) -> Option<&str> {
        let alias = SQLX_ALIASES.iter().find(|(alias, _)| *alias == key && self != Self::Libpq);
        let key = alias.map_or(key, |(_, keyword)| keyword);
        let is_keyword = match self {
            Self::Libpq => is_known(key),
            Self::SqlxPostgres => {
                is_known(key)
                    || key == "statement-cache-capacity"
                    || key.starts_with("options[") && key.ends_with(']')
            }
            Self::SqlxMySql => MYSQL_KEYWORDS.contains(&key),
        };
        is_keyword.then_some(key)
    }
}

pub(super) fn is_known(keyword: &str) -> bool {
    KEYWORDS.iter().any(|(known, _)| *known == keyword)
}

/// Whether a keyword's value must never be quoted, nor what may be the rest of it.
pub(super) fn is_secret(keyword: &str) -> bool {
    ["password", "_secret", "_key"].iter().any(|ending| keyword.ends_with(ending))
}

/// Whether a message may quote `text`. Anything but a single word could hold a password.
pub(super) fn is_quotable(text: &str) -> bool {
    text.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c)) && !text.to_lowercase().contains("passw")
}

/// Whether the unquoted `value` of `key` has swallowed a further parameter, because a separator is wrong or missing.
pub(super) fn holds_a_parameter(key: &str, value: &str) -> bool {
    // A password in base64 ends with padding.
    let value = if is_secret(key) { value.trim_end_matches('=') } else { value }.to_lowercase();
    value.match_indices('=').any(|(at, _)| {
        let before = value[..at].trim_end();
        let word = before.rsplit(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or(before);
        // A protection or a secret counts even where nothing separates it. The options hold server settings, some of which are
        // named as keywords are.
        let aliases = SQLX_ALIASES.iter().map(|(alias, _)| alias);
        let mut vital =
            PROTECTIONS.iter().chain(UNSUPPORTED).chain(aliases).chain(&["password", "pwd", "ssl"]);
        vital.any(|keyword| before.ends_with(keyword)) || key != "options" && is_known(word)
    })
}
