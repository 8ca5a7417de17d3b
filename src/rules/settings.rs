//! How a statement comes to run under the settings of its scopes, and how they are taken off again.
//!
//! At best they go out in front of the statement and end with its transaction. Where that cannot be done, they are
//! *pinned*: set on the session, until other work comes or the connection returns.

use crate::Error;
use crate::manager::{Outcome, ScopeSettings};
use crate::sql::{Control, Effects, Residue};

/// The scope's settings that are set on the session.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Pinned {
    #[default]
    Nothing,
    To(ScopeSettings),
    /// A change is on its way, or a statement may have undone them.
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

    /// Notes work that leaves this residue, and so may have changed them.
    pub fn survive(&mut self, residue: Residue) {
        if residue != Residue::None && *self != Self::Nothing {
            *self = Self::Unsure;
        }
    }
}

/// The transaction that a statement will run in.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Within {
    NoTransaction,
    Local,
    Managed,
}

/// What a driver can do.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Delivery {
    /// It can send commands and a statement as one request, which is one transaction outside any other.
    Together,
    OneAtATime,
}

/// All that the choice depends on.
#[derive(Clone, Copy, Debug)]
pub struct Situation<'a> {
    pub wanted: &'a ScopeSettings,
    pub pinned: &'a Pinned,
    pub within: Within,
    pub delivery: Delivery,
    pub is_behind_pooler: bool,
}

/// What must precede the statement.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Nothing,
    /// The wanted settings replace those of the last switch, until the transaction ends. From then on every
    /// statement of the transaction needs a switch, as a savepoint may have undone any earlier one.
    Switch,
    /// The wanted settings are set until the transaction ends.
    SetLocally,
    /// The same, in the one request that is the statement's transaction.
    SetForTheRequest,
    /// These settings are pinned, and then the question is asked again.
    Pin(ScopeSettings),
    /// The statement gets a transaction to itself, with the wanted settings.
    OwnTransaction,
}

/// The step for a text with these effects. Ask only if the wanted settings are not simply in force.
pub fn step_for(effects: &Effects, situation: Situation<'_>) -> Result<Step, Error> {
    let Situation { wanted, pinned, within, delivery, is_behind_pooler } = situation;
    let (script, is_together) = (effects.script, delivery == Delivery::Together);
    let outlasts_its_transaction = script.goes_on_after_end() && !wanted.is_empty();
    Ok(match within {
        // In an aborted transaction any other command would fail, and keep the rollback from running.
        Within::Managed | Within::Local if script.starts_with_undo() && !outlasts_its_transaction => {
            Step::Nothing
        }
        Within::Managed => Step::Switch,
        Within::Local if !is_together => Step::Switch,
        Within::Local if outlasts_its_transaction => {
            return Err(Error::misuse(
                "`Scope::setting` cannot cover a lent client, or a text that goes on after its COMMIT or ROLLBACK, \
                 while a local transaction is open; end that first, or use `transaction`",
            ));
        }
        Within::Local if effects.ending == Some(Outcome::Commit) => Step::Nothing,
        Within::Local => Step::SetLocally,
        Within::NoTransaction if pinned.is(wanted) => Step::Nothing,
        Within::NoTransaction => {
            let can_share_a_transaction = !effects.runs_alone && !outlasts_its_transaction;
            if is_together && can_share_a_transaction || wanted.is_empty() {
                return Ok(in_one_request(effects, pinned));
            }
            if !is_behind_pooler {
                Step::Pin(wanted.clone())
            } else if !is_together && effects.control == Control::None {
                Step::OwnTransaction
            } else {
                return Err(Error::misuse(
                    "behind a transaction pooler, `Scope::setting` cannot cover a CALL, a lent connection or anything \
                     else that may commit or cannot run in a transaction; use `scopepool::transaction`, or run it \
                     outside that scope",
                ));
            }
        }
    })
}

fn in_one_request(effects: &Effects, pinned: &Pinned) -> Step {
    match pinned {
        Pinned::To(_) | Pinned::Unsure => Step::Pin(ScopeSettings::default()),
        // A query in front of a BEGIN would take the snapshot before the isolation level is set.
        Pinned::Nothing if effects.controls_transaction() && effects.script.has_several() => Step::SetLocally,
        Pinned::Nothing if effects.controls_transaction() => Step::Nothing,
        Pinned::Nothing => Step::SetForTheRequest,
    }
}

fn has(settings: &[(String, String)], wanted: &[&str]) -> bool {
    settings.iter().any(|(name, _)| wanted.iter().any(|wanted| name.eq_ignore_ascii_case(wanted)))
}

/// What applying these settings does, besides setting them for a while.
pub fn effects_of(settings: &[(String, String)]) -> Effects {
    Effects {
        // Nothing puts the generator of random numbers back, not even a rollback.
        residue: if has(settings, &["seed"]) { Residue::Permanent } else { Residue::None },
        sets_lock_timeout: has(settings, &["lock_timeout"]),
        sets_property: has(settings, &["transaction_read_only", "default_transaction_read_only"]),
        ..Effects::default()
    }
}

#[cfg(test)]
mod tests {
    use super::Delivery::{OneAtATime, Together};
    use super::Within::{Local, Managed, NoTransaction};
    use super::*;
    use crate::sql::Dialect;

    #[test]
    fn settings_are_pinned_only_where_nothing_less_covers_the_text_and_never_behind_a_pooler() {
        let wanted = &ScopeSettings::default().under(&[("app.tenant".into(), "a".into())]);
        let pin = || Some(Step::Pin(wanted.clone()));
        for (text, within, delivery, directly, behind_pooler) in [
            ("SELECT 1", NoTransaction, Together, Some(Step::SetForTheRequest), Some(Step::SetForTheRequest)),
            ("SELECT 1", NoTransaction, OneAtATime, pin(), Some(Step::OwnTransaction)),
            ("CALL p()", NoTransaction, Together, pin(), None),
            ("BEGIN", NoTransaction, Together, Some(Step::Nothing), Some(Step::Nothing)),
            ("BEGIN", NoTransaction, OneAtATime, pin(), None),
            ("BEGIN; SELECT 1", NoTransaction, Together, Some(Step::SetLocally), Some(Step::SetLocally)),
            ("COMMIT; SELECT 1", NoTransaction, Together, pin(), None),
            ("COMMIT; SELECT 1", Local, Together, None, None),
            ("SELECT 1", Local, Together, Some(Step::SetLocally), Some(Step::SetLocally)),
            ("SELECT 1", Local, OneAtATime, Some(Step::Switch), Some(Step::Switch)),
            ("SELECT 1", Managed, Together, Some(Step::Switch), Some(Step::Switch)),
            ("ROLLBACK TO a", Managed, OneAtATime, Some(Step::Nothing), Some(Step::Nothing)),
        ] {
            let step = |is_behind_pooler| {
                let situation =
                    Situation { wanted, pinned: &Pinned::Nothing, within, delivery, is_behind_pooler };
                step_for(&Effects::of(text, Dialect::Postgres), situation).ok()
            };
            assert_eq!(
                [step(false), step(true)],
                [directly, behind_pooler],
                "{text} {within:?} {delivery:?}"
            );
        }
    }

    #[test]
    fn another_scopes_pinned_settings_come_off_first() {
        let other = Pinned::to(ScopeSettings::default().under(&[("app.tenant".into(), "b".into())]));
        for (pinned, delivery) in [(&other, Together), (&other, OneAtATime), (&Pinned::Unsure, Together)] {
            let wanted = &ScopeSettings::default();
            let situation =
                Situation { wanted, pinned, within: NoTransaction, delivery, is_behind_pooler: false };
            assert_eq!(step_for(&Effects::default(), situation).unwrap(), Step::Pin(wanted.clone()));
        }
    }
}
