//! libpq's files: the password file, the service file, and the default certificates.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::names::{holds_a_parameter, is_known};
use super::syntax::Pairs;
use crate::Error;

fn in_home(unix: &str, windows: &str) -> Option<PathBuf> {
    if cfg!(windows) {
        Some(PathBuf::from(std::env::var_os("APPDATA")?).join("postgresql").join(windows))
    } else {
        Some(std::env::home_dir()?.join(unix))
    }
}

pub fn default_password_file() -> Option<PathBuf> {
    in_home(".pgpass", "pgpass.conf")
}

pub fn default_tls_file(name: &str) -> Option<PathBuf> {
    in_home(&format!(".postgresql/{name}"), name).filter(|path| path.exists())
}

/// Reads a UTF-8 file without its byte-order mark, and with LF as its line end.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let text = fs::read_to_string(path)?;
    if text.contains('\0') {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "it contains NUL bytes; save it as UTF-8"));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n").into())
}

/// The password on the first line that matches. As in libpq, a file that is missing or unreadable has none.
pub fn password(path: &Path, wanted: [&str; 4]) -> Result<Option<Vec<u8>>, Error> {
    #[cfg(unix)]
    if fs::metadata(path).is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o077 != 0) {
        tracing::warn!(
            "the password file {} is ignored, as others can read it; chmod it to 0600",
            path.display()
        );
        return Ok(None);
    }
    match read(path) {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            Err(Error::config(format!("the password file {}: {error}", path.display())))
        }
        text => Ok(text.ok().and_then(|text| find_password(&text, wanted))),
    }
}

/// `wanted` is the host, the port, the database and the user.
pub fn find_password(text: &[u8], wanted: [&str; 4]) -> Option<Vec<u8>> {
    text.split(|byte| *byte == b'\n').filter(|line| !line.starts_with(b"#")).find_map(|line| {
        let fields = fields(line);
        let matches = fields
            .iter()
            .zip(wanted)
            .all(|((field, is_wildcard), wanted)| *is_wildcard || field == wanted.as_bytes());
        fields.into_iter().nth(4).filter(|_| matches).map(|(password, _)| password)
    })
}

/// A line's fields without their escapes, each with whether it is a bare `*`.
fn fields(line: &[u8]) -> Vec<(Vec<u8>, bool)> {
    let mut fields = Vec::new();
    let (mut field, mut escaped) = (Vec::new(), false);
    let mut bytes = line.iter().copied();
    loop {
        match bytes.next() {
            Some(b'\\') => {
                field.push(bytes.next().unwrap_or(b'\\'));
                escaped = true;
            }
            end @ (Some(b':') | None) => {
                let is_wildcard = !std::mem::take(&mut escaped) && field == b"*";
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
pub fn service(name: &str) -> Result<Pairs, Error> {
    let named = std::env::var_os("PGSERVICEFILE").filter(|path| !path.is_empty()).map(PathBuf::from);
    let own = named.clone().or_else(|| in_home(".pg_service.conf", ".pg_service.conf"));
    let directory = std::env::var_os("PGSYSCONFDIR").unwrap_or_else(|| "/etc/postgresql-common".into());
    for path in own.into_iter().chain([Path::new(&directory).join("pg_service.conf")]) {
        let text = match read(&path) {
            Ok(text) => text,
            Err(error) if error.kind() == io::ErrorKind::NotFound && named.as_ref() != Some(&path) => {
                continue;
            }
            // A file that cannot be read is an error, since the next file could define the same service with less
            // protection.
            Err(error) => return Err(Error::config(format!("the service file {}: {error}", path.display()))),
        };
        if let Some(pairs) = find_service(&text, name) {
            let bad_line =
                |(number, why)| Error::config(format!("line {number} of {} {why}", path.display()));
            return pairs.map_err(bad_line);
        }
    }
    Err(Error::config(format!("no service file defines the service {name:?}")))
}

/// The section of a service, or the number of its first bad line and what is wrong there.
pub fn find_service(text: &[u8], name: &str) -> Option<Result<Pairs, (usize, &'static str)>> {
    let heading = format!("[{name}]");
    let (mut section, mut is_inside) = (None, false);
    for (line, number) in text.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).zip(1..) {
        let read = match line.strip_prefix(heading.as_bytes()).map(<[u8]>::trim_ascii) {
            Some(_) if section.is_some() => Err("defines the service twice"),
            Some(rest) if rest.contains(&b'=') && !rest.starts_with(b"#") => {
                Err("has a parameter after its heading")
            }
            Some(_) => {
                (section, is_inside) = (Some(Pairs::new()), true);
                Ok(())
            }
            None => {
                is_inside &= !line.starts_with(b"[");
                let is_entry = is_inside && !line.is_empty() && !line.starts_with(b"#");
                section.as_mut().filter(|_| is_entry).map_or(Ok(()), |pairs| add_entry(pairs, line))
            }
        };
        if let Err(why) = read {
            return Some(Err((number, why)));
        }
    }
    section.map(Ok)
}

fn add_entry(pairs: &mut Pairs, line: &[u8]) -> Result<(), &'static str> {
    let entry = str::from_utf8(line).ok().and_then(|line| line.split_once('='));
    let (key, value) = entry
        .map(|(key, value)| (key.trim(), value.trim()))
        .filter(|(key, value)| is_known(key) && !value.contains('\0'))
        .ok_or("is not a known keyword=value in UTF-8")?;
    if key == "service" {
        return Err("names another service, and services cannot be nested");
    }
    if holds_a_parameter(key, value) {
        return Err("seems to have more than one parameter; give each a line of its own");
    }
    if pairs.iter().any(|(earlier, _)| earlier == key) {
        return Err("gives a keyword twice");
    }
    pairs.push((key.into(), value.into()));
    Ok(())
}
