//! Keeping the commands that write to the decision table prepared. Parsing and planning them costs more than running them.

use std::borrow::Cow;

use super::settings::Command;
use crate::rules::poolers::unique_name;

/// The commands that one session has prepared.
#[derive(Debug)]
pub struct PreparedCommands {
    prefix: String,
    known: Vec<&'static str>,
}

impl Default for PreparedCommands {
    fn default() -> Self {
        // The native manager's reset counts the names that start with "scopepool" against its cache.
        Self { prefix: format!("log_of_scopepool_{}_", unique_name()), known: Vec::new() }
    }
}

impl PreparedCommands {
    /// The name under which to run a command, and its SQL if the caller must first prepare it. `None` if it has no
    /// name.
    pub fn name(&mut self, command: &Command) -> Option<(String, Option<&'static str>)> {
        let Cow::Borrowed(sql) = command.sql else { return None };
        let known = self.known.iter().position(|known| *known == sql);
        self.known.extend(known.is_none().then_some(sql));
        Some((
            format!("{}{}", self.prefix, known.unwrap_or(self.known.len() - 1)),
            known.is_none().then_some(sql),
        ))
    }

    /// Records that the server may no longer have these statements.
    pub fn forget(&mut self) {
        self.known.clear();
    }
}
