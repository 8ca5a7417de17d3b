//! A position in a primary's log, in a form that a client can keep.
//!
//! The token's text is a stored format. Version 1 is the LSN in hexadecimal. Version 2 adds a hyphen and the timeline's
//! id, in hexadecimal too.

use std::fmt;
use std::str::FromStr;

use crate::Error;

/// Stands for a request's writes, so that a later request can read them. It comes from
/// [`Pool::write_token`](crate::Pool::write_token) and goes to [`Scope::read_after`](crate::Scope::read_after).
///
/// Its text is up to 33 hexadecimal digits and hyphens, fit for a header or a cookie. A client that makes one up can
/// only send its own reads to the primary, or read what an older token would allow.
///
/// ```
/// let token: scopepool::pool::WriteToken = "16b3748".parse()?;
/// assert_eq!(token.to_string(), "16b3748");
/// # Ok::<_, scopepool::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct WriteToken {
    pub(crate) position: u64,
    /// Identifies the log that the position refers to. It is 0 if unknown, as in version 1.
    pub(crate) timeline: u64,
}

impl WriteToken {
    /// Whether a server that has replayed this token's position shows all the writes that `other` stands for.
    pub(crate) fn includes(self, other: Self) -> bool {
        self.timeline == other.timeline && self.position >= other.position
    }
}

impl fmt::Display for WriteToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.timeline {
            0 => write!(f, "{:x}", self.position),
            timeline => write!(f, "{:x}-{timeline:x}", self.position),
        }
    }
}

impl FromStr for WriteToken {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // The text is not repeated: a client may have sent its session cookie by mistake.
        let refusal = |_| {
            Error::misuse(
                "this is not a write token, which is one or two hexadecimal numbers with a hyphen between",
            )
        };
        let number = |digits| u64::from_str_radix(digits, 16).map_err(refusal);
        let (position, timeline) = text.trim().split_once('-').unwrap_or((text.trim(), "0"));
        Ok(Self { position: number(position)?, timeline: number(timeline)? })
    }
}
