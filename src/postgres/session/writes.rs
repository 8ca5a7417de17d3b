//! Asks a branch whether it has written, before a transaction with several branches commits.

use std::sync::Arc;

use super::{Borrower, Call, Query, Session};
use crate::Error;
use crate::manager::{ScopeSettings, Writes};
use crate::pool::Sharing;
use crate::postgres::wire::Keep;
use crate::rules::postgres::SURVEY_WRITES;

impl Session {
    pub async fn writes(self: &Arc<Self>) -> Result<Writes, Error> {
        self.verify().await?;
        if self.is_empty() {
            return Ok(Writes::None);
        }
        let mut survey = Call::new(Query::new(SURVEY_WRITES), &[], Keep::All);
        // The query runs without scope settings, as the scope that is current now is the one around the transaction.
        survey.settings = ScopeSettings::default();
        let (mut rows, _) = self.complete(&mut survey, Borrower::direct(Sharing::Unshareable, false)).await?;
        let row = rows.pop().ok_or_else(|| Error::other("the server returned no row"))?;
        Ok(self.state.lock().record.transaction_effects.answer(row.try_get(0)?, row.try_get(1)?))
    }
}
