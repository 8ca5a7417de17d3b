//! The ids of prepared branches. This is a stored format: `docs/two-phase-commit.md` specifies it.

use std::fmt;
use std::hash::{BuildHasher, RandomState};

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

/// A new transaction id: 128 bits, hashed under random keys from the operating system, so that copies of a service
/// never collide.
pub(super) fn new_transaction() -> String {
    let keys = RandomState::new();
    format!("{:016x}{:016x}", keys.hash_one(0u8), keys.hash_one(1u8))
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
    /// `None` for anything that this version did not write.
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
