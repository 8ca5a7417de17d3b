//! Transactions that the library begins, in the hands of a careless borrower.

use std::sync::Arc;

use conformance::{Failure, LoanUse};
use scopepool::{Propagation, Transaction};

use super::{Doubt, Ending, Place, Run};
use crate::ledger::Claim;
use crate::program::{Habits, Way};

impl From<Habits> for LoanUse {
    fn from(Habits { is_unseen, is_nested, ignores_an_error }: Habits) -> Self {
        Self { is_unseen, is_nested, ignores_an_error }
    }
}

impl Run {
    pub(super) async fn loan(&self, habits: Habits, mut place: Place) -> Ending {
        let db = &*self.pools[0];
        self.ledger().has_refusal |= habits.ignores_an_error;
        let (unit, id) = self.open_write(db, Way::OwnTransaction, &mut place);
        let work =
            async { db.begin_own(&format!("INSERT INTO w (id) VALUES ({id})"), habits.into()).await?.await };
        self.close(unit, self.in_time(&place, work).await.ok_or_else(Failure::own)?, Doubt::IfUnsettled)
    }

    /// Neither the transaction nor the loan's late commit may be `Ok` unless the row is stored.
    pub(super) async fn loan_kept_too_long(self: &Arc<Self>, habits: Habits, place: Place) -> Ending {
        let (db, mut commit) = (&*self.pools[0], None);
        let mut place = Place { tenant: place.tenant, ..Place::default() };
        self.ledger().has_refusal = true;
        let around = self.open("around a loan".into(), Claim::Undone, &mut place);
        let (unit, id) = self.open_write(db, Way::OwnTransaction, &mut place.clone());
        let body = async {
            commit = Some(db.begin_own(&format!("INSERT INTO w (id) VALUES ({id})"), habits.into()).await?);
            Ok::<_, Failure>(())
        };
        let options = Transaction::new().propagation(Propagation::RequiresNew);
        let result = self.in_time(&place, options.run(body)).await.ok_or_else(Failure::own)?;
        let result = self.close(around, result, Doubt::IfSaid);
        let Some(commit) = commit else { return result };
        let late = self.in_time(&place, commit).await.ok_or_else(Failure::own)?;
        assert!(late.is_err() && result.is_err(), "a loan has outlived its transaction unnoticed");
        self.close(unit, late, Doubt::IfSaid)
    }
}
