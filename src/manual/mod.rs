//! The manual. Start with the [`guide`].

// A page links to another by a reference, which it defines as a path in the repository. `links.md` comes first, and so
// redefines each as a module. The Rust in the pages is compiled by the doctests, where it has the features that it needs.

macro_rules! pages {
    ($($name:ident: $file:literal $(after $more:literal)? $(needs $($feature:literal)+)?;)*) => {$(
        #[cfg_attr(doctest, cfg(all(feature = "postgres" $($(, feature = $feature)+)?)))]
        #[doc = include_str!("links.md")]
        $(#[doc = include_str!($more)])?
        #[doc = include_str!(concat!("../../docs/", $file))]
        pub mod $name {}
    )*};
}

pages! {
    adapters: "adapters.md";
    architecture: "architecture.md";
    guide: "guide.md" needs "macros" "tower";
    java_terms: "java-terms.md";
    life_cycle: "life-cycle.md";
    moving_over: "moving-over.md";
    observing: "observing.md";
    performance: "performance.md" after "chart.md";
    postgres: "postgres.md";
    recipes: "recipes.md";
    replicas: "replicas.md";
    settings: "settings.md" needs "serde";
    settling: "settling.md";
    sharing: "sharing.md";
    tenants: "tenants.md";
    testing: "testing.md" needs "testing";
    transactions: "transactions.md" needs "macros";
    two_phase_commit: "two-phase-commit.md";
    web: "web.md" needs "tower";
}
