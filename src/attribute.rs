//! What the code that `#[transactional]` writes needs. It can change in any release.

#[diagnostic::on_unimplemented(
    message = "with `retry`, this argument must be used twice, and `{Self}` cannot be cloned",
    label = "each attempt needs its own copy",
    note = "take a shared reference or an `Arc`, derive `Clone`, or call `Transaction::retry` yourself"
)]
pub trait Repeatable {
    fn copy(&self) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T: Clone> Repeatable for T {
    fn copy(&self) -> Self {
        self.clone()
    }
}

pub fn for_attempt<T: Repeatable>(argument: &T) -> T {
    argument.copy()
}
