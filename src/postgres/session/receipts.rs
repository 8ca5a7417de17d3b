//! Writing a receipt in the commit's own request.

use super::Session;
use crate::Error;
use crate::manager::Receipt;
use crate::postgres::wire::Request;
use crate::rules::receipts::Committing;
use crate::rules::settings::Pinned;
use crate::sql::{Dialect, Residue};

impl Session {
    /// The commands that go in front of the commit.
    pub(super) async fn commands_for(&self, receipt: &Receipt) -> Result<Vec<Request>, Error> {
        let committing = {
            let state = self.state.lock();
            Committing {
                dialect: Dialect::Postgres,
                footprint: state.footprint,
                is_read_only: state.is_read_only(),
                writable: self.writable_unless(state.property_set_by_sql),
                has_state: state.residue != Residue::None || state.pinned != Pinned::Nothing,
            }
        };
        let answer = match committing.question() {
            Some(query) => {
                self.verify().await?;
                self.texts(query).await?.pop()
            }
            None => None,
        };
        let (mut state, mut requests) = (self.state.lock(), Vec::new());
        // Work that has left session state may also have deallocated statements unseen.
        let may_name = !self.tuning().transaction_pooler && state.residue == Residue::None;
        for command in committing.commands(receipt, answer.as_deref())? {
            let Some((name, unprepared)) = may_name.then(|| state.cache.receipts.name(&command)).flatten()
            else {
                requests.push(Request::own(command)?);
                continue;
            };
            // A request that has failed may have left a statement of that name.
            requests.extend(unprepared.map(|_| Request::close(&name)));
            requests.push(Request::own_by_name(&name, unprepared, &command.parameters)?);
        }
        Ok(requests)
    }
}
