//! How far a server has come in the log that its replicas follow.

use scopepool::Error;
use scopepool::adapter::Dialect;
use scopepool::adapter::postgres::{PROGRESS, read_progress};
use scopepool::manager::Progress;

use super::Session;
use crate::Backend;
use crate::errors::misuse;

impl<DB: Backend> Session<DB> {
    pub async fn progress(&mut self) -> Result<Progress, Error> {
        match DB::DIALECT {
            Dialect::Postgres => read_progress(&self.ask(PROGRESS, &[]).await?.concat().concat()),
            _ => Err(misuse("`with_replicas` needs PostgreSQL")),
        }
    }
}
