//! The ids of prepared branches and of commits. They are stored formats: `docs/two-phase-commit.md` specifies them.

use std::fmt;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

use crate::Error;

const VERSION: &str = "1";

/// Checks that a name can be part of an id. The limit keeps ids within PostgreSQL's 199 bytes.
pub(super) fn check_name(what: &str, name: &str) -> Result<(), Error> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
    if (1..=48).contains(&name.len()) && name.bytes().all(allowed) {
        return Ok(());
    }
    Err(Error::config(format!("{what} {name:?} must be 1 to 48 ASCII letters, digits, `_`, `-` or `.`")))
}

/// Returns 128 bits, hashed under random keys from the operating system, so that copies of a service never collide.
fn random() -> u128 {
    u128::from(crate::runtime::random()) << 64 | u128::from(crate::runtime::random())
}

pub(super) fn new_transaction() -> String {
    format!("{:032x}", random())
}

/// A new key for a receipt, which cannot be that of a decision. Keys sort by the second in which they were made. Within one
/// process they count up from a random number, so that its rows are inserted and deleted side by side.
pub(super) fn new_receipt() -> String {
    static START: LazyLock<u128> = LazyLock::new(random);
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let number = START.wrapping_add(COUNT.fetch_add(1, Relaxed).into());
    format!("t{:010}-{number:032x}", UNIX_EPOCH.elapsed().unwrap_or_default().as_secs())
}

/// The id of a commit that is in doubt.
#[derive(Debug, Eq, PartialEq)]
pub(super) struct CommitId<'a> {
    pub coordinator: &'a str,
    /// The participant's `name@identity`.
    pub participant: &'a str,
    /// The key of its receipt.
    pub transaction: &'a str,
}

impl<'a> CommitId<'a> {
    pub fn parse(id: &'a str) -> Option<Self> {
        let ["scopepool", "2", coordinator, participant, transaction] = id.split(':').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        made_at(transaction).map(|_| Self { coordinator, participant, transaction })
    }
}

impl fmt::Display for CommitId<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "scopepool:2:{}:{}:{}", self.coordinator, self.participant, self.transaction)
    }
}

/// Returns when a receipt's key was made, in seconds since 1970. `None` unless the key has exactly the right form,
/// since a truncated or altered key would look like a commit that has not happened.
pub(super) fn made_at(transaction: &str) -> Option<u64> {
    let (seconds, number) = transaction.strip_prefix('t')?.split_once('-')?;
    let is_whole = seconds.len() == 10
        && seconds.bytes().all(|byte| byte.is_ascii_digit())
        && number.len() == 32
        && number.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    seconds.parse().ok().filter(|_| is_whole)
}

#[derive(Debug, Eq, PartialEq)]
pub(super) struct BranchId<'a> {
    pub coordinator: &'a str,
    /// The decider's `name@identity`.
    pub decider: &'a str,
    pub transaction: &'a str,
    pub branch: usize,
}

impl<'a> BranchId<'a> {
    /// Returns `None` for any id that is not in this version's format.
    pub fn parse(id: &'a str) -> Option<Self> {
        match id.split(':').collect::<Vec<_>>()[..] {
            ["scopepool", VERSION, coordinator, decider, transaction, branch] => {
                Some(Self { coordinator, decider, transaction, branch: branch.parse().ok()? })
            }
            _ => None,
        }
    }
}

impl fmt::Display for BranchId<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "scopepool:{VERSION}:{}:{}:{}:{}",
            self.coordinator, self.decider, self.transaction, self.branch
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_ids_keep_their_form() {
        let stored = "scopepool:1:bank:eu@7-5:0123456789abcdef0123456789abcdef:2";
        let transaction = "0123456789abcdef0123456789abcdef";
        let id = BranchId { coordinator: "bank", decider: "eu@7-5", transaction, branch: 2 };
        assert_eq!(id.to_string(), stored);
        assert_eq!(BranchId::parse(stored), Some(id));
        assert_eq!(BranchId::parse(&stored.replace(":1:", ":2:")), None);
    }

    #[test]
    fn the_longest_id_fits_postgres() {
        let (name, transaction) = ("n".repeat(48), new_transaction());
        let decider = format!("{name}@{name}");
        let id =
            BranchId { coordinator: &name, decider: &decider, transaction: &transaction, branch: 999_999 };
        assert!(id.to_string().len() < 200);
    }
}
