//! `#[scopepool_sqlx::test]`. sqlx's own attribute makes the database, and hands over the options for our pool.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{FnArg, ItemFn, Type};

/// The type of the test's one parameter. `None` for the other forms that sqlx takes, which need no pool of ours.
fn pool_type(test: &ItemFn) -> Option<&Type> {
    let [FnArg::Typed(parameter)] = Vec::from_iter(&test.sig.inputs)[..] else { return None };
    match &*parameter.ty {
        Type::Path(it) if it.path.segments.last()?.ident == "PoolConnection" => None,
        pool => Some(pool),
    }
}

pub fn expand(arguments: TokenStream, test: ItemFn) -> TokenStream {
    let Some(pool) = pool_type(&test) else { return quote!(#[::sqlx::test(#arguments)] #test) };
    let ItemFn { attrs, sig, block, .. } = &test;
    let (name, output) = (&sig.ident, &sig.output);
    let pool = quote!(<#pool as ::scopepool_sqlx::test_support::TestPool>);
    quote! {
        #[::sqlx::test(#arguments)]
        #(#attrs)*
        async fn #name(size: ::sqlx::pool::PoolOptions<#pool::Database>, options: #pool::Options) #output {
            #sig #block
            ::scopepool_sqlx::test_support::run(size, options, #name).await
        }
    }
}
