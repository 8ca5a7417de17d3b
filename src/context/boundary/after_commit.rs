//! An after-commit hook for code that may or may not be in a transaction.

use super::scope::scope;
use crate::{Context, Error};

/// Runs `hook` [after the current transaction commits](Context::after_commit), or now if there is
/// none. It is for code that cannot know whether its caller has begun one.
///
/// It fails, and drops `hook`, only in attached work whose transaction has ended.
///
/// ```
/// async fn sign_up(name: String) -> Result<(), scopepool::Error> {
///     scopepool::after_commit(async move { println!("welcome, {name}") }).await
/// }
/// ```
pub async fn after_commit(hook: impl Future<Output = ()> + Send + 'static) -> Result<(), Error> {
    let context = Context::current();
    if context.in_transaction() {
        return context.after_commit(hook);
    }
    // The hook runs in a scope of its own, as it would after a commit.
    scope(hook).await;
    Ok(())
}
