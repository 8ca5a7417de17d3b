//! The attributes of scopepool and its adapters. Use them through the crates that re-export them.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod sqlx_test;

use proc_macro::TokenStream;

/// `#[sqlx::test]`, with the same arguments, for a test that takes a pool of `scopepool_sqlx`.
#[proc_macro_attribute]
pub fn sqlx_test(arguments: TokenStream, test: TokenStream) -> TokenStream {
    sqlx_test::expand(arguments.into(), syn::parse_macro_input!(test)).into()
}
