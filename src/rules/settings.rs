//! Decides how a scope's settings are applied to a statement, and how they are removed again.
//!
//! Usually they are sent in front of the statement and end with its transaction. Where that cannot be done, they are
//! *pinned*: set on the session, until other work comes or the connection returns. A *switch* replaces one scope's
//! settings by another's, and a *quiet* switch does so without a query, which would take the transaction's snapshot.

use super::poolers;
use super::postgres::{self, Command, Reach};
use super::transactions::properties_of;
use crate::Error;
use crate::manager::{Begin, Properties, ScopeSettings};
use crate::sql::{Control, Effects, SessionState, SettingChanges};

/// The scope's settings that are set on the session.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Pinned {
    #[default]
    Nothing,
    To(ScopeSettings),
    /// A change is in flight, or a statement may have undone the settings.
    Unsure,
}

impl Pinned {
    pub fn to(settings: ScopeSettings) -> Self {
        if settings.is_empty() { Self::Nothing } else { Self::To(settings) }
    }

    /// Whether the session is known to have these settings and no other scope's.
    #[inline]
    pub fn is(&self, settings: &ScopeSettings) -> bool {
        match self {
            Self::Nothing => settings.is_empty(),
            Self::To(pinned) => pinned == settings,
            Self::Unsure => false,
        }
    }

    /// Records work that leaves this session state, and so may have changed the pinned settings.
    pub fn survive(&mut self, session_state: SessionState) {
        if session_state != SessionState::None && *self != Self::Nothing {
            *self = Self::Unsure;
        }
    }
}

/// What has been done to the settings inside the open transaction.
#[derive(Debug, Default)]
pub struct Switches {
    /// What the latest switch has brought into force. `None` if there has been no switch.
    latest: Option<Pinned>,
    /// Whether any switch was a query, and so has taken the transaction's snapshot.
    has_queried: bool,
    /// The values that a quiet switch is to restore, as `SHOW` has returned them.
    originals: Vec<(String, String)>,
    /// Settings that were applied with no record of what they replaced, so that no switch can undo them.
    unrecorded: ScopeSettings,
    /// The settings under which the application has made savepoints, which are `Unsure` if they differ.
    at_savepoints: Option<Pinned>,
}

impl Switches {
    pub fn any(&self) -> bool {
        self.latest.is_some()
    }

    /// Whether these settings are known to be in force, on a session that has `pinned`.
    pub fn give(&self, wanted: &ScopeSettings, pinned: &Pinned) -> bool {
        self.latest.as_ref().unwrap_or(pinned).is(wanted)
    }

    /// Notes that the latest switch may have been undone, or may not have run.
    pub fn lose_track(&mut self) {
        self.latest.iter_mut().for_each(|latest| *latest = Pinned::Unsure);
    }

    /// Notes a statement that runs under `wanted`.
    #[inline]
    pub fn note(&mut self, effects: &Effects, wanted: &ScopeSettings) {
        if effects.makes_savepoint {
            let is_alike = self.at_savepoints.as_ref().is_none_or(|earlier| earlier.is(wanted));
            self.at_savepoints = Some(if is_alike { Pinned::to(wanted.clone()) } else { Pinned::Unsure });
        }
        if effects.script.ends_or_undoes() || effects.session_state != SessionState::None {
            self.lose_track();
        }
    }

    /// Takes the server's answer to a [`Step::Show`] of these names.
    pub fn learn(&mut self, names: Vec<String>, values: Vec<String>) {
        // If the values do not match the names, the switch is made by a query after all.
        self.has_queried |= names.len() != values.len();
        self.originals.extend(names.into_iter().zip(values));
    }

    /// The command that replaces the settings of the last switch by `wanted`, until the transaction ends.
    pub fn switch(&mut self, wanted: &ScopeSettings) -> Command {
        (self.latest, self.has_queried) = (Some(Pinned::to(wanted.clone())), true);
        postgres::switch(wanted, Reach::Transaction)
    }

    /// Like `switch`, in a form that takes no snapshot if possible.
    fn switch_quietly(&mut self, wanted: &ScopeSettings) -> Step {
        let names = wanted.pairs().iter().map(|(name, _)| name);
        let unknown: Vec<_> = names.filter(|name| !has(&self.originals, &[name])).cloned().collect();
        if unknown.is_empty() {
            self.latest = Some(Pinned::to(wanted.clone()));
            return Step::SendQuietly(postgres::switch_quietly(wanted, &self.originals));
        }
        match postgres::show(&unknown) {
            Some(sql) => Step::Show(sql, unknown),
            None => Step::Send(vec![self.switch(wanted)]),
        }
    }

    fn set_without_record(&mut self, wanted: &ScopeSettings) -> Vec<Command> {
        (self.latest, self.unrecorded) = (Some(Pinned::to(wanted.clone())), wanted.clone());
        postgres::set_locally(wanted.pairs()).collect()
    }
}

/// The transaction that a statement will run in.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Within {
    NoTransaction,
    Local,
    Managed,
}

/// How a driver can send commands with a statement.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Delivery {
    /// It can send commands and a statement as one request, which is one transaction outside any other.
    Together,
    /// It sends each command and the statement separately.
    OneAtATime {
        /// Whether it can send SQL without logging it. A quiet switch has the values in its SQL.
        can_hide_sql: bool,
        /// Whether several round trips must reach one backend of a pooler. That is so if a reset must follow the statement.
        /// It is also so if the statement is parsed without a name before it is run, as on another backend the unnamed
        /// statement is missing or is another client's.
        needs_one_backend: bool,
    },
}

/// All that the choice depends on, besides the switches so far.
#[derive(Clone, Copy, Debug)]
pub struct Situation<'a> {
    pub wanted: &'a ScopeSettings,
    pub pinned: &'a Pinned,
    pub within: Within,
    pub delivery: Delivery,
    pub is_behind_pooler: bool,
    /// The properties that the session has been given.
    pub configured: Properties,
}

/// What must precede the statement.
#[derive(Debug)]
pub enum Step {
    /// These commands go in front of it. There may be none.
    Send(Vec<Command>),
    /// Like `Send`, for commands that have the values of settings in their SQL.
    SendQuietly(Vec<Command>),
    /// Run this SQL, pass its values for these settings to [`Switches::learn`], and ask for the step again.
    Show(String, Vec<String>),
    /// Pin these settings, and ask for the step again.
    Pin(ScopeSettings),
    /// The statement gets a transaction to itself, with the wanted settings.
    OwnTransaction,
}

const NOTHING: Step = Step::Send(Vec::new());

/// Returns the step for a query with these effects, and records it in `switches`.
pub fn step_for(effects: &Effects, situation: Situation<'_>, switches: &mut Switches) -> Result<Step, Error> {
    let Situation { wanted, pinned, .. } = situation;
    // Once its transaction has ended, the rest of a multi-statement query runs under the pinned settings.
    let outlasts_its_transaction = effects.script.goes_on_after_end() && !pinned.is(wanted);
    match situation.within {
        Within::NoTransaction => {
            *switches = Switches::default();
            outside_a_transaction(effects, situation, outlasts_its_transaction, switches)
        }
        Within::Local if outlasts_its_transaction => Err(Error::misuse(
            "`Scope::setting` cannot cover the raw client, or a query with statements after its COMMIT or ROLLBACK, \
             while a local transaction is open; end that first, or use `transaction`",
        )),
        Within::Local | Within::Managed => inside_a_transaction(effects, situation, switches),
    }
}

fn inside_a_transaction(
    effects: &Effects,
    situation: Situation<'_>,
    switches: &mut Switches,
) -> Result<Step, Error> {
    let Situation { wanted, pinned, delivery, .. } = situation;
    if effects.goes_on_after_undo && switches.at_savepoints.as_ref().is_some_and(|made| !made.is(wanted)) {
        return Err(Error::misuse(
            "the statements after this ROLLBACK TO could run under the settings of the scope that made the \
             savepoint; send the ROLLBACK TO by itself",
        ));
    }
    // A driver that sends commands together with a statement does not learn in time whether they have run.
    let is_sure = delivery != Delivery::Together || !switches.any();
    // In an aborted transaction any other command would fail, and keep the rollback from running.
    if effects.script.starts_with_undo() || is_sure && switches.give(wanted, pinned) {
        return Ok(NOTHING);
    }
    if switches.unrecorded.pairs().iter().any(|(name, _)| !has(wanted.pairs(), &[name])) {
        return Err(Error::misuse(
            "this local transaction was opened by a multi-statement query, in a scope whose settings it \
             keeps; continue in that scope, or send the BEGIN by itself",
        ));
    }
    let can_hide_sql = !matches!(delivery, Delivery::OneAtATime { can_hide_sql: false, .. });
    let must_be_quiet = effects.takes_no_snapshot && !switches.has_queried;
    Ok(if !must_be_quiet || !can_hide_sql || *pinned != Pinned::Nothing {
        Step::Send(vec![switches.switch(wanted)])
    } else if switches.unrecorded.is_empty() {
        switches.switch_quietly(wanted)
    } else {
        Step::SendQuietly(switches.set_without_record(wanted))
    })
}

fn outside_a_transaction(
    effects: &Effects,
    situation: Situation<'_>,
    outlasts_its_transaction: bool,
    switches: &mut Switches,
) -> Result<Step, Error> {
    let Situation { wanted, pinned, delivery, is_behind_pooler, configured, .. } = situation;
    let needs_one_backend = matches!(delivery, Delivery::OneAtATime { needs_one_backend: true, .. });
    if is_behind_pooler && needs_one_backend && poolers::fits_a_transaction(effects) {
        return Ok(Step::OwnTransaction);
    } else if pinned.is(wanted) {
        return Ok(NOTHING);
    }
    let fits_one_request = delivery == Delivery::Together && !effects.runs_alone && !outlasts_its_transaction;
    if fits_one_request && *pinned == Pinned::Nothing {
        let modes = postgres::set_modes(properties_of(wanted.pairs()), configured).into_iter();
        Ok(Step::Send(match (effects.controls_transaction(), effects.script.has_several()) {
            // A query in front of a BEGIN would take the snapshot before the isolation level is set.
            (true, true) => modes.chain(switches.set_without_record(wanted)).collect(),
            (true, false) => modes.collect(),
            // Outside a transaction block, `SET LOCAL` would put a warning in the server's log.
            (false, _) => modes
                .chain(wanted.pairs().iter().map(|(name, value)| postgres::set_config(name, value)))
                .collect(),
        }))
    } else if fits_one_request {
        Ok(Step::Pin(ScopeSettings::default()))
    } else if !is_behind_pooler {
        Ok(Step::Pin(wanted.clone()))
    } else if delivery != Delivery::Together && effects.control == Control::None {
        // A procedure that tries to commit inside that transaction gets the server's error.
        Ok(Step::OwnTransaction)
    } else {
        Err(poolers::refusal(
            "`Scope::setting` cannot cover a CALL, a lent connection or anything else that may commit or cannot run \
             in a transaction; use `scopepool::transaction`, or run it outside that scope",
        ))
    }
}

/// The options of a transaction that has these settings and asks for nothing else.
pub fn begin_under(settings: &ScopeSettings) -> Begin {
    Begin { settings: settings.pairs().to_vec(), ..Begin::default() }
}

/// The options of a local transaction in a scope with these settings. Each of its statements applies the settings
/// itself.
pub fn local_under(settings: &ScopeSettings) -> Begin {
    Begin { properties: properties_of(settings.pairs()), local: true, ..Begin::default() }
}

fn has(settings: &[(String, String)], wanted: &[&str]) -> bool {
    settings.iter().any(|(name, _)| wanted.iter().any(|wanted| name.eq_ignore_ascii_case(wanted)))
}

/// The side effects of applying these settings.
pub fn effects_of(settings: &[(String, String)]) -> Effects {
    Effects {
        // Nothing restores the random number generator, not even a rollback.
        session_state: if has(settings, &["seed"]) { SessionState::Permanent } else { SessionState::None },
        sets_lock_timeout: has(settings, &["lock_timeout"]),
        sets_property: has(settings, &["transaction_read_only", "default_transaction_read_only"]),
        settings: if has(settings, &["role", "session_authorization"]) {
            SettingChanges::InSql
        } else {
            SettingChanges::Untouched
        },
        ..Effects::default()
    }
}

#[cfg(test)]
mod tests {
    use super::Within::{Local, Managed, NoTransaction};
    use super::*;
    use crate::sql::Dialect;

    const TOGETHER: Delivery = Delivery::Together;
    const APART: Delivery = Delivery::OneAtATime { can_hide_sql: false, needs_one_backend: false };

    fn tenant(name: &str) -> ScopeSettings {
        ScopeSettings::default().under(&[("app.tenant".into(), name.into())])
    }

    /// Names the step that a transaction without any switch takes.
    fn step(text: &str, situation: Situation<'_>) -> &'static str {
        match step_for(&Effects::of(text, Dialect::Postgres), situation, &mut Switches::default()) {
            Ok(Step::Send(commands)) => match commands.first().map(|command| &*command.sql) {
                None => "nothing",
                Some(postgres::SWITCH_SETTINGS) => "switch",
                Some(sql) if sql.starts_with("SET LOCAL") => "set",
                Some(_) => "set_config",
            },
            Ok(Step::SendQuietly(_) | Step::Show(..)) => "quiet switch",
            Ok(Step::Pin(settings)) if settings.is_empty() => "unpin",
            Ok(Step::Pin(_)) => "pin",
            Ok(Step::OwnTransaction) => "own transaction",
            Err(_) => "refused",
        }
    }

    #[test]
    fn settings_are_pinned_only_where_nothing_less_covers_the_text_and_never_behind_a_pooler() {
        let (wanted, pinned, configured) = (&tenant("a"), &Pinned::Nothing, Properties::default());
        for (text, within, delivery, expected) in [
            ("SELECT 1", NoTransaction, TOGETHER, ["set_config"; 2]),
            ("SELECT 1", NoTransaction, APART, ["pin", "own transaction"]),
            ("CALL p()", NoTransaction, TOGETHER, ["pin", "refused"]),
            ("CALL p()", NoTransaction, APART, ["pin", "own transaction"]),
            ("BEGIN", NoTransaction, TOGETHER, ["nothing"; 2]),
            ("BEGIN", NoTransaction, APART, ["pin", "refused"]),
            ("BEGIN; SELECT 1", NoTransaction, TOGETHER, ["set"; 2]),
            ("COMMIT; SELECT 1", NoTransaction, TOGETHER, ["pin", "refused"]),
            ("COMMIT; SELECT 1", Local, TOGETHER, ["refused"; 2]),
            ("COMMIT; SELECT 1", Local, APART, ["refused"; 2]),
            ("COMMIT", Local, TOGETHER, ["switch"; 2]),
            ("SELECT 1", Managed, TOGETHER, ["switch"; 2]),
            ("LOCK t", Managed, TOGETHER, ["quiet switch"; 2]),
            ("LOCK t", Managed, APART, ["switch"; 2]),
            ("ROLLBACK TO a", Managed, APART, ["nothing"; 2]),
        ] {
            let situation = |is_behind_pooler| Situation {
                wanted,
                pinned,
                within,
                delivery,
                is_behind_pooler,
                configured,
            };
            assert_eq!(
                [false, true].map(|it| step(text, situation(it))),
                expected,
                "{text} {within:?} {delivery:?}"
            );
        }
    }

    #[test]
    fn another_scopes_pinned_settings_come_off_first() {
        let (other, wanted, configured) =
            (Pinned::to(tenant("b")), &ScopeSettings::default(), Properties::default());
        for (pinned, delivery) in [(&other, TOGETHER), (&other, APART), (&Pinned::Unsure, TOGETHER)] {
            let situation = Situation {
                wanted,
                pinned,
                within: NoTransaction,
                delivery,
                is_behind_pooler: false,
                configured,
            };
            assert_eq!(step("SELECT 1", situation), "unpin");
        }
    }
}
