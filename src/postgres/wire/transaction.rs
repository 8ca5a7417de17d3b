//! The state of a connection's transaction, as the server's replies show it.

use super::request::{Origin, Request};
use crate::rules::outcome;
use crate::rules::refusals::statement_was_dropped;
use crate::{Error, ErrorKind};

/// What the latest ReadyForQuery said.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub(crate) enum TransactionStatus {
    #[default]
    Idle,
    Open,
    Aborted,
}

#[derive(Default)]
enum Management {
    /// There is no transaction, or the application drives it.
    #[default]
    ByApplication,
    /// The application drives the transaction, and has dropped one of its statements, which may or may not have
    /// run.
    Spoiled,
    /// The pool manages it, and its `BEGIN` has not been answered.
    Beginning,
    Managed,
    /// The pool manages it, but the server is not in it. Nothing more of it may be sent.
    Broken(Error),
}

#[derive(Default)]
pub(crate) struct ServerTransaction {
    status: TransactionStatus,
    management: Management,
    /// The latest error that did not merely follow an abort.
    cause: Option<Error>,
}

impl ServerTransaction {
    pub fn status(&self) -> TransactionStatus {
        self.status
    }

    pub fn is_managed(&self) -> bool {
        matches!(self.management, Management::Beginning | Management::Managed | Management::Broken(_))
    }

    /// Whether the request that the server is working on started inside a transaction.
    pub(super) fn is_open(&self) -> bool {
        self.status != TransactionStatus::Idle || self.is_managed()
    }

    /// Whether it is managed, and the server knows nothing of it yet.
    pub fn is_beginning(&self) -> bool {
        matches!(self.management, Management::Beginning)
    }

    /// The reason why a statement of the managed transaction would not run inside it, if there is one.
    pub fn breakage(&self) -> Option<&Error> {
        match &self.management {
            Management::Broken(error) => Some(error),
            _ => None,
        }
    }

    /// Why some of the managed transaction's work may have committed.
    pub fn doubt(&self) -> Option<&Error> {
        self.breakage().filter(|error| error.kind() == ErrorKind::InDoubt)
    }

    /// The error that aborted it.
    pub fn cause(&self) -> Error {
        self.cause.clone().unwrap_or_else(|| Error::other("the server aborted the transaction"))
    }

    /// Fails with the reason if it cannot commit.
    pub fn verify(&self) -> Result<(), Error> {
        match (&self.management, self.status) {
            (Management::Broken(error), _) => Err(error.clone()),
            (Management::Spoiled, _) => Err(statement_was_dropped()),
            (_, TransactionStatus::Aborted) => Err(self.cause()),
            _ => Ok(()),
        }
    }

    pub(super) fn begin(&mut self) {
        self.management = Management::Beginning;
    }

    /// Records that the pool no longer manages the transaction.
    pub(super) fn leave(&mut self) {
        if self.is_managed() {
            self.management = Management::ByApplication;
        }
    }

    pub(super) fn statement_dropped(&mut self) {
        if matches!(self.management, Management::ByApplication) && self.status != TransactionStatus::Idle {
            self.management = Management::Spoiled;
        }
    }

    /// Records a request that is being sent. A raw client's commit counts from that moment, as its reply may never
    /// come.
    pub(super) fn sent(&mut self, request: &Request) {
        if request.is_lent() && request.effects().is_some_and(|effects| effects.script.commits()) {
            self.ended(request);
        }
    }

    /// Records that a command of `request` has completed with `tag`. The tags show the end of a transaction where the
    /// status does not, as after `COMMIT; BEGIN`.
    pub(super) fn completed(&mut self, request: &Request, tag: &[u8]) {
        // Rolling back to a savepoint has the same tag as a rollback, so there the SQL decides.
        let ends = matches!(tag, b"COMMIT" | b"PREPARE TRANSACTION")
            || tag == b"ROLLBACK" && request.controls_transaction();
        if request.origin == Origin::Begin && self.is_beginning() {
            self.management =
                if tag == b"BEGIN" { Management::Managed } else { Management::Broken(escaped()) };
        } else if ends {
            self.ended(request);
        }
    }

    pub(super) fn failed(&mut self, error: &Error) {
        if self.status != TransactionStatus::Aborted {
            self.cause = Some(error.clone());
        }
    }

    /// Records that `BEGIN` has failed or was skipped.
    pub(super) fn failed_to_begin(&mut self, error: &Error) {
        if self.is_beginning() {
            self.management = Management::Broken(error.clone());
        }
    }

    /// Records the ReadyForQuery after `request`.
    pub(super) fn ready(&mut self, request: &Request, status: TransactionStatus) {
        self.status = status;
        if status == TransactionStatus::Idle {
            self.ended(request);
        }
    }

    fn ended(&mut self, by: &Request) {
        match self.management {
            Management::Managed if by.origin != Origin::End => {
                self.management = Management::Broken(escaped())
            }
            Management::Spoiled => self.management = Management::ByApplication,
            _ => {}
        }
    }
}

fn escaped() -> Error {
    outcome::escaped(
        "it was ended behind the pool's back; do not begin, commit or roll back through a lent client inside a \
         managed transaction",
    )
}
