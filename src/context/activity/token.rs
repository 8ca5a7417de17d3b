//! A position in the primary's log, in a form that a client can keep.

use std::fmt;
use std::str::FromStr;

use crate::Error;

/// Stands for a request's writes, so that a later request can read them. It comes from
/// [`Pool::write_token`](crate::Pool::write_token) and goes to [`Scope::read_after`](crate::Scope::read_after).
///
/// Its text is up to 16 hexadecimal digits, fit for a header or a cookie. A client that makes one up can
/// only send its own reads to the primary, or read what an older token would allow.
///
/// ```
/// let token: scopepool::pool::WriteToken = "16b3748".parse()?;
/// assert_eq!(token.to_string(), "16b3748");
/// # Ok::<_, scopepool::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct WriteToken(pub(crate) u64);

impl fmt::Display for WriteToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

impl FromStr for WriteToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // The text is not repeated: a client may have sent its session cookie by mistake.
        let refusal = |_| Error::misuse("this is not a write token, which is 1 to 16 hexadecimal digits");
        u64::from_str_radix(text.trim(), 16).map(Self).map_err(refusal)
    }
}
