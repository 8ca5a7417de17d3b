//! The requests that are measured, as data that every library can run.

const ACCOUNTS: i32 = 1_000_000;
const TELLERS: i32 = 100;
const BRANCHES: i32 = 10;

pub const READ: usize = 0;
pub const ACCOUNT: usize = 1;
const TELLER: usize = 2;
const BRANCH: usize = 3;
const HISTORY: usize = 4;

/// pgbench's five statements.
pub const SQL: [&str; 5] = [
    "SELECT abalance FROM pgbench_accounts WHERE aid = $1",
    "UPDATE pgbench_accounts SET abalance = abalance + $2 WHERE aid = $1",
    "UPDATE pgbench_tellers SET tbalance = tbalance + $2 WHERE tid = $1",
    "UPDATE pgbench_branches SET bbalance = bbalance + $2 WHERE bid = $1",
    "INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES ($1, $2, $3, $4, CURRENT_TIMESTAMP)",
];

/// One statement of a transaction.
pub struct Step {
    /// An index into [`SQL`].
    pub statement: usize,
    values: [i32; 4],
    count: usize,
}

impl Step {
    fn new<const N: usize>(statement: usize, given: [i32; N]) -> Self {
        let mut values = [0; 4];
        values[..N].copy_from_slice(&given);
        Self { statement, values, count: N }
    }

    pub fn values(&self) -> &[i32] {
        &self.values[..self.count]
    }

    /// Whether its result is needed before the transaction can go on.
    pub fn is_read(&self) -> bool {
        self.statement == READ
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    PointRead,
    PipelinedRead,
    LoneWrite,
    TwoWrites,
    TpcB,
    TwentyInserts,
}

pub fn any_account() -> i32 {
    fastrand::i32(1..=ACCOUNTS)
}

impl Work {
    pub const ALL: [Self; 6] = [
        Self::PointRead,
        Self::PipelinedRead,
        Self::LoneWrite,
        Self::TwoWrites,
        Self::TpcB,
        Self::TwentyInserts,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::PointRead => "point read",
            Self::PipelinedRead => "pipelined read",
            Self::LoneWrite => "lone write",
            Self::TwoWrites => "two writes",
            Self::TpcB => "TPC-B",
            Self::TwentyInserts => "20 inserts",
        }
    }

    /// The statements of one transaction; `None` for a lone statement.
    pub fn transaction(self) -> Option<Vec<Step>> {
        let (teller, branch, change) =
            (fastrand::i32(1..=TELLERS), fastrand::i32(1..=BRANCHES), fastrand::i32(-99..99));
        let history = |account| Step::new(HISTORY, [teller, branch, account, change]);
        Some(match self {
            Self::PointRead | Self::PipelinedRead | Self::LoneWrite => return None,
            // In rising order, so that no two transactions deadlock.
            Self::TwoWrites => vec![
                Step::new(ACCOUNT, [fastrand::i32(1..ACCOUNTS / 2), -change]),
                Step::new(ACCOUNT, [fastrand::i32(ACCOUNTS / 2..=ACCOUNTS), change]),
            ],
            Self::TpcB => {
                let account = any_account();
                vec![
                    Step::new(ACCOUNT, [account, change]),
                    Step::new(READ, [account]),
                    Step::new(TELLER, [teller, change]),
                    Step::new(BRANCH, [branch, change]),
                    history(account),
                ]
            }
            Self::TwentyInserts => (0..20).map(|_| history(any_account())).collect(),
        })
    }
}
