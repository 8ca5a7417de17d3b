//! The attributes of scopepool and its adapters. Use them through the crates that re-export them.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod sqlx_test;
mod transactional;

use proc_macro::TokenStream;

/// It is a short form of `Transaction`, and has no rules of its own.
#[proc_macro_attribute]
pub fn transactional(arguments: TokenStream, function: TokenStream) -> TokenStream {
    transactional::expand(arguments.into(), function.into()).into()
}

/// `#[sqlx::test]`, with the same arguments, for a test that takes a pool of `scopepool_sqlx`.
#[proc_macro_attribute]
pub fn sqlx_test(arguments: TokenStream, test: TokenStream) -> TokenStream {
    sqlx_test::expand(arguments.into(), syn::parse_macro_input!(test)).into()
}
