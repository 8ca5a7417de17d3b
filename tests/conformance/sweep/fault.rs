//! The faults, and what the relay does for each.

use std::time::Duration;

use harness::tripwire::Trip;
use serde::{Deserialize, Serialize};

use crate::program::{Program, Step};
use crate::site::{Route, Target};

/// The deadline of a transaction, a commit and a clean-up, in a run whose fault only a deadline can end.
pub const PATIENCE: Duration = Duration::from_millis(400);
/// The server's `statement_timeout`, in a run with a stall.
pub const STATEMENT_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub enum Fault {
    CutBefore,
    CutAfter,
    /// The client is cut off, and the rest of what it had sent arrives when the program has ended.
    Late,
    /// The server's own `statement_timeout` cancels the command.
    Stall,
    Cancel,
    CancelLast,
    ErrorAfter,
    /// A commit happens, and an arbitrary error is the reply.
    StrangeReply,
    /// The server ends the session.
    Terminate,
    Silence,
    /// Like `Silence`, where the only deadlines are the manager's `statement_timeout` and the clean-up's.
    Unanswered,
    /// The message arrives after the transaction's timeout.
    Delay,
    /// The future of the program's outermost step is dropped.
    DropCaller,
    /// The future of the innermost step whose error is ignored is dropped, and the program goes on.
    DropStep,
    /// The future of an outermost step, or of one whose error is ignored, is dropped after a poll. The position counts the
    /// polls of all those, and not messages.
    DropAtPoll,
}

/// Which fault is made, and where.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Position {
    pub fault: Fault,
    /// 0 or 1.
    pub database: usize,
    /// It counts the messages to that database, from 0.
    pub message: usize,
}

impl Fault {
    pub const ALL: [Self; 15] = [
        Self::CutBefore,
        Self::CutAfter,
        Self::Late,
        Self::Stall,
        Self::Cancel,
        Self::CancelLast,
        Self::ErrorAfter,
        Self::StrangeReply,
        Self::Terminate,
        Self::Silence,
        Self::Unanswered,
        Self::Delay,
        Self::DropCaller,
        Self::DropStep,
        Self::DropAtPoll,
    ];

    /// What the relay does at the message with this number. `None` if it has no part in the fault.
    pub fn trip(self, message: usize) -> Option<Trip> {
        Some(match self {
            Self::DropAtPoll => return None,
            Self::StrangeReply => Trip::StrangeReply(message),
            Self::CutBefore => Trip::CutBefore,
            Self::CutAfter => Trip::CutAfter,
            Self::Late => Trip::Late,
            Self::Stall => Trip::Stall(STATEMENT_TIMEOUT * 3 / 2),
            Self::Cancel => Trip::Cancel,
            Self::CancelLast => Trip::CancelLast,
            Self::ErrorAfter => Trip::ErrorAfter,
            Self::Silence | Self::Unanswered => Trip::Silence,
            Self::Terminate | Self::Delay | Self::DropCaller | Self::DropStep => Trip::Hold,
        })
    }

    /// False if the fault cannot be made there, or another fault would have the same effect.
    pub fn suits(self, target: Target, program: &Program) -> bool {
        match self {
            Self::DropStep => program.has(|step| matches!(step, Step::Try(_))),
            Self::Unanswered => target.is_native(),
            _ => true,
        }
    }

    /// Whether it costs a link, so that a lone statement which fails may still have run.
    pub fn loses_a_link(self) -> bool {
        self.closes_its_link() || matches!(self, Self::Terminate | Self::Silence | Self::Unanswered)
    }

    pub fn closes_its_link(self) -> bool {
        matches!(self, Self::CutBefore | Self::CutAfter | Self::Late)
    }

    pub fn needs_deadlines(self) -> bool {
        matches!(self, Self::Silence | Self::Unanswered | Self::Delay)
    }

    /// Whether it can also hit a statement or a connection other than the one that it is aimed at.
    pub fn can_spread(self, route: Route) -> bool {
        matches!(self, Self::Stall | Self::Unanswered) || self == Self::Terminate && route == Route::PgBouncer
    }
}
