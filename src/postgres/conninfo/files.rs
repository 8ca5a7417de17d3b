//! libpq's files: the password file, the service file, and the default certificates.

use std::fs;
use std::path::{Path, PathBuf};

use super::keywords::is_known;
use super::syntax::Pairs;
use super::{Address, Host, default_directory};
use crate::Error;

fn in_home(unix: &str, windows: &str) -> Option<PathBuf> {
    if cfg!(windows) {
        Some(PathBuf::from(std::env::var_os("APPDATA")?).join("postgresql").join(windows))
    } else {
        Some(std::env::home_dir()?.join(unix))
    }
}

pub(super) fn default_password_file() -> Option<PathBuf> {
    in_home(".pgpass", "pgpass.conf")
}

pub(super) fn default_tls_file(name: &str) -> Option<PathBuf> {
    in_home(&format!(".postgresql/{name}"), name).filter(|path| path.exists())
}

fn read(path: &Path) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).trim_start_matches('\u{feff}').into())
}

/// The password on the first line that matches.
pub(super) fn password(path: &Path, host: &Host, dbname: &str, user: &str) -> Option<Vec<u8>> {
    #[cfg(unix)]
    if std::os::unix::fs::PermissionsExt::mode(&fs::metadata(path).ok()?.permissions()) & 0o077 != 0 {
        tracing::warn!(
            "the password file {} is ignored, as others can read it; chmod it to 0600",
            path.display()
        );
        return None;
    }
    let name = match &host.address {
        Address::Tcp { name, .. } => name.clone(),
        Address::Directory(directory) if directory == Path::new(default_directory()) => "localhost".into(),
        Address::Directory(directory) => directory.display().to_string(),
    };
    let wanted = [&name, &host.port.to_string(), dbname, user];
    read(path)?.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let fields = fields(line);
        let matches =
            fields.iter().zip(wanted).all(|((field, is_wildcard), wanted)| *is_wildcard || field == wanted);
        fields.into_iter().nth(4).filter(|_| matches).map(|(password, _)| password.into_bytes())
    })
}

/// A line's fields without their escapes, each with whether it is a bare `*`.
fn fields(line: &str) -> Vec<(String, bool)> {
    let mut fields = Vec::new();
    let (mut field, mut escaped) = (String::new(), false);
    let mut chars = line.chars();
    loop {
        match chars.next() {
            Some('\\') => {
                field.push(chars.next().unwrap_or('\\'));
                escaped = true;
            }
            end @ (Some(':') | None) => {
                let is_wildcard = !std::mem::take(&mut escaped) && field == "*";
                fields.push((std::mem::take(&mut field), is_wildcard));
                if end.is_none() {
                    return fields;
                }
            }
            Some(other) => field.push(other),
        }
    }
}

/// The keywords of a service, from the user's file or else the system's.
pub(super) fn service(name: &str) -> Result<Pairs, Error> {
    let own = std::env::var_os("PGSERVICEFILE")
        .map(PathBuf::from)
        .or_else(|| in_home(".pg_service.conf", ".pg_service.conf"));
    let directory = std::env::var_os("PGSYSCONFDIR").unwrap_or_else(|| "/etc/postgresql-common".into());
    let heading = format!("[{name}]");
    for path in own.into_iter().chain([Path::new(&directory).join("pg_service.conf")]) {
        let text = read(&path).unwrap_or_default();
        let mut lines = text.lines().map(str::trim).zip(1..).skip_while(|(line, _)| *line != heading);
        if lines.next().is_some() {
            let entry = |(line, number): (&str, usize)| match line.split_once('=') {
                Some((key, value)) if is_known(key.trim()) => Ok((key.trim().into(), value.trim().into())),
                _ => Err(Error::config(format!(
                    "line {number} of {} is not a known keyword=value",
                    path.display()
                ))),
            };
            let section = lines.take_while(|(line, _)| !line.starts_with('['));
            return section
                .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
                .map(entry)
                .collect();
        }
    }
    Err(Error::config(format!("no service file defines the service {name:?}")))
}
