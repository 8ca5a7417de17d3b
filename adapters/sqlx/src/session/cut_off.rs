//! Cutting off a loan that is still out when its transaction or its connection has to end.

use std::time::Duration;

use scopepool::internal::ContextExt;
use scopepool::internal::rules::outcome::escaped;
use scopepool::manager::Failure;
use scopepool::{Error, ErrorKind};

use super::{Connection, SharedStatus, Visibility};
use crate::Backend;
use crate::loan::Kind;

/// How long the end of a transaction waits to hear that a loan of sqlx's own type was dropped. sqlx reports that from a
/// spawned task.
const NEWS_TAKES: Duration = Duration::from_secs(1);

impl<DB: Backend> Connection<DB> {
    /// Must be called before a transaction or a savepoint ends. If a loan is still out, it cuts the loan off and fails.
    pub(crate) async fn recall_loan(&self) -> Result<(), Error> {
        let Some(loan) = self.loans.that_is_out() else { return Ok(()) };
        // Other work of the scope can commit a local transaction. That work only has to wait for the loan.
        let may_be_late = loan.kind == Kind::Sqlxs || !loan.context.is_managed();
        if may_be_late
            && self.shared.status().lost.is_none()
            && Box::pin(loan.comes_back_within(NEWS_TAKES)).await
        {
            return Ok(());
        }
        let call_site = loan.call_site;
        let why = format!(
            "the connection lent at {call_site} was still held when its transaction ended; end or drop it first"
        );
        Box::pin(self.cut_off(why)).await;
        Err(self.shared.cut_off_result())
    }

    /// Ends the session on the server, if a borrower has it.
    pub(super) async fn cut_off(&self, why: String) {
        let is_open = {
            let mut status = self.shared.status();
            let Some(visibility) = status.loan.take() else { return };
            if visibility == Visibility::Unseen {
                status.doubt.get_or_insert_with(|| {
                    escaped(&format!("the pool has not seen all of its SQL, and {why}"))
                });
            }
            let lost = (Error::new(ErrorKind::Stale, why), Failure::Session);
            status.lost.get_or_insert(lost).0.kind() != ErrorKind::ConnectionLost
        };
        if is_open {
            self.stopper.end_session().await;
        }
    }
}

impl SharedStatus {
    /// The result of a transaction whose connection was cut off while it was lent.
    pub(super) fn cut_off_result(&self) -> Error {
        let status = self.status();
        status.doubt.clone().unwrap_or_else(|| match &status.lost {
            Some((why, _)) => why.causing(ErrorKind::RolledBack, "rolled back"),
            None => {
                Error::new(ErrorKind::RolledBack, "rolled back: the connection was closed while it was lent")
            }
        })
    }
}
