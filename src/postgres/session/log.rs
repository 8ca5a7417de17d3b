//! Writing to the decision table: a decision before the commit, or a receipt in the commit's own request.

use super::Session;
use crate::Error;
use crate::manager::sql_log::Receipt;
use crate::postgres::wire::Request;
use crate::rules::postgres::Command;
use crate::sql::Dialect;

impl Session {
    /// Runs the commands that write a decision, as one request.
    pub async fn record_decision(&self, commands: Vec<Command>) -> Result<(), Error> {
        let run = async {
            let mut requests = self.requests_for(commands)?;
            let last = requests.pop().unwrap_or_else(Request::sync);
            self.request(last.behind(requests)).await.map(drop)
        };
        run.await.inspect_err(|_| self.state.lock().cache.log_commands.forget())
    }

    /// The commands that go in front of the commit.
    pub(super) async fn commands_for(&self, receipt: &Receipt) -> Result<Vec<Request>, Error> {
        let committing = {
            let state = self.state.lock();
            state.record.committing(
                Dialect::Postgres,
                state.is_in_read_only_transaction(),
                state.has_session_state(),
            )
        };
        let answer = match committing.question() {
            Some(query) => {
                self.verify().await?;
                self.query_values(query).await?.pop()
            }
            None => None,
        };
        self.requests_for(committing.commands(receipt, answer.as_deref())?)
    }

    /// Builds the requests for the log's commands. If they fail or are not sent, the caller must make the session
    /// forget which commands it has prepared.
    fn requests_for(&self, commands: Vec<Command>) -> Result<Vec<Request>, Error> {
        let (mut state, mut requests) = (self.state.lock(), Vec::new());
        // Work that has left session state may also have deallocated statements unseen.
        let may_name = !self.is_behind_pooler() && !state.has_session_state();
        for command in commands {
            let Some((name, unprepared)) =
                may_name.then(|| state.cache.log_commands.name(&command)).flatten()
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
