//! The server settings that scopes give to the work inside them.

use std::fmt;
use std::sync::Arc;

/// Names and values from [`Scope::setting`](crate::Scope::setting). `Debug` hides the values.
///
/// A transaction gets them through [`Begin::settings`](super::Begin::settings). For any other work, a
/// manager whose resource has such settings applies the [current](Self::current) ones.
#[derive(Clone, Default, Eq, PartialEq)]
pub struct ScopeSettings(Option<Arc<[(String, String)]>>);

impl ScopeSettings {
    /// The names and values, outermost first. No name comes twice.
    pub fn pairs(&self) -> &[(String, String)] {
        self.0.as_deref().unwrap_or_default()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    fn of(pairs: Vec<(String, String)>) -> Self {
        Self((!pairs.is_empty()).then(|| pairs.into()))
    }

    /// These settings together with `inner`, whose values take precedence. As on the server, names ignore case.
    pub(crate) fn under(&self, inner: &[(String, String)]) -> Self {
        if inner.is_empty() {
            return self.clone();
        }
        let mut pairs = self.pairs().to_vec();
        for pair in inner {
            pairs.retain(|(name, _)| !name.eq_ignore_ascii_case(&pair.0));
            pairs.push(pair.clone());
        }
        Self::of(pairs)
    }

    /// The settings that are not among `known`.
    pub(crate) fn without(&self, known: &[(String, String)]) -> Self {
        Self::of(self.pairs().iter().filter(|pair| !known.contains(pair)).cloned().collect())
    }
}

// The values are left out, as they can be secrets.
impl fmt::Debug for ScopeSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.pairs().iter().map(|(name, _)| name)).finish()
    }
}
