//! Support for the code that `#[transactional]` generates.

/// `T` is always `Self`. Without it a reference would implement the trait too, and the compiler would suggest a borrow
/// in the wrong place instead of giving the note below.
#[diagnostic::on_unimplemented(
    message = "with `retry`, this argument must be used twice, and `{Self}` cannot be cloned",
    label = "each attempt needs its own copy",
    note = "take a shared reference or an `Arc`, derive `Clone`, or call `Transaction::retry` yourself"
)]
pub trait Repeatable<T> {
    fn copy(&self) -> T;
}

#[diagnostic::do_not_recommend]
impl<T: Clone> Repeatable<T> for T {
    fn copy(&self) -> T {
        self.clone()
    }
}

pub fn for_attempt<T: Repeatable<T>>(argument: &T) -> T {
    argument.copy()
}
