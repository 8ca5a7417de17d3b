//! How a transaction relates to the one around it.

/// How a [`Transaction`](crate::Transaction) relates to the one that is current when it starts.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub enum Propagation {
    /// Join it, or start one. A joined body that fails or is cancelled marks the whole transaction rollback-only.
    #[default]
    Required,
    /// Suspend it, and start an independent one on another connection.
    RequiresNew,
    /// Open a savepoint in it, or start one. A nested body that fails undoes only itself.
    Nested,
    /// Join it, or fail.
    Mandatory,
    /// Join it, or run in a scope.
    Supports,
    /// Suspend it, and run in a scope.
    NotSupported,
    /// Fail if there is one, or run in a scope.
    Never,
}
