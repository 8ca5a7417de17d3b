//! Keeping the commands that write to the decision table prepared. Parsing and planning them costs more than running them.

use std::borrow::Cow;

use super::settings::Command;

/// Those that one session has prepared.
#[derive(Debug, Default)]
pub struct PreparedCommands(Vec<&'static str>);

impl PreparedCommands {
    /// The name under which to run a command, and its text if the caller must first prepare it. `None` if it has no name.
    pub fn name(&mut self, command: &Command) -> Option<(String, Option<&'static str>)> {
        let Cow::Borrowed(sql) = command.sql else { return None };
        let known = self.0.iter().position(|known| *known == sql);
        self.0.extend(known.is_none().then_some(sql));
        // The native manager's reset counts the names that start with "scopepool" against its cache.
        Some((
            format!("log_of_scopepool_{}", known.unwrap_or(self.0.len() - 1)),
            known.is_none().then_some(sql),
        ))
    }

    /// Notes that the server may lack them.
    pub fn forget(&mut self) {
        self.0.clear();
    }
}
