//! The quick reset of one session, encoded.

use bytes::BytesMut;

use super::request::{Request, Shape};
use crate::Error;
use crate::rules::poolers::unique_name;
use crate::rules::postgres::REMOVE_UNUSUAL_STATE;

/// One command, as its SQL and as the messages of the extended protocol that run it.
pub(crate) struct Step {
    pub(super) sql: String,
    pub(super) messages: BytesMut,
}

impl Step {
    /// A command that is parsed at each use.
    pub fn new(sql: &str) -> Result<Self, Error> {
        Ok(Self { sql: sql.into(), messages: Request::command(sql)?.messages })
    }
}

pub(crate) struct Reset {
    pub(super) begin: Step,
    pub(super) commit: Step,
    pub(super) usual: Vec<Step>,
    pub(super) unusual: Step,
    /// The names under which the server has the commands.
    names: Vec<String>,
}

impl Reset {
    /// A reset whose commands are parsed at each use, as behind a pooler.
    pub fn unprepared(statements: &[String]) -> Result<Self, Error> {
        Ok(Self {
            // The lower case tells these from a transaction's own commands in the server's log.
            begin: Step::new("begin")?,
            commit: Step::new("commit")?,
            usual: statements.iter().map(|sql| Step::new(sql)).collect::<Result<_, _>>()?,
            unusual: Step::new(REMOVE_UNUSUAL_STATE)?,
            names: Vec::new(),
        })
    }

    /// Switches the reset to prepared statements. It must not be used until the returned request has succeeded.
    pub fn prepare(&mut self) -> Result<Request, Error> {
        let (prefix, mut parses) = (unique_name(), BytesMut::new());
        for step in [&mut self.begin, &mut self.commit].into_iter().chain(&mut self.usual) {
            let name = format!("reset_{prefix}_{}", self.names.len());
            parses.unsplit(Request::prepare(&name, &step.sql, &[])?.messages);
            step.messages = Request::own_by_name(&name, None, &[])?.messages;
            self.names.push(name);
        }
        Ok(Request::new(parses, Shape::Synced))
    }

    pub fn runs(&self, statements: &[String]) -> bool {
        self.usual.iter().map(|step| &step.sql).eq(statements)
    }

    /// The requests that drop its commands from the server.
    pub(super) fn close(self) -> impl Iterator<Item = Request> {
        self.names.into_iter().map(|name| Request::close(&name))
    }
}
