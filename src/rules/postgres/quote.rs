//! Putting the application's text into SQL so that it stays text.

use crate::Error;

/// `name` as a quoted identifier.
pub fn identifier(name: &str) -> Result<String, Error> {
    // The server would cut a longer name short, without an error.
    if name.is_empty() || name.len() > 63 || name.contains('\0') {
        return Err(Error::misuse(format!("{name:?} is not a name: give 1 to 63 bytes, without NUL")));
    }
    Ok(format!("\"{}\"", name.replace('"', "\"\"")))
}

/// `text` as a string constant, whatever `standard_conforming_strings` says.
pub fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// An array literal of these strings, to be given as a parameter or a constant.
pub fn array<'a>(texts: impl IntoIterator<Item = &'a String>) -> String {
    let quoted = |text: &String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    format!("{{{}}}", Vec::from_iter(texts.into_iter().map(quoted)).join(","))
}
