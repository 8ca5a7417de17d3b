//! `#[transactional]`: the function's body becomes the argument of a method of `Transaction`.

mod options;

use options::Options;
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::visit_mut::{self, VisitMut};
use syn::{
    AssocType, Block, Error, Expr, FnArg, Ident, ItemFn, PatIdent, Result, ReturnType, Signature, Stmt,
    TraitItemFn, Type, parse_quote,
};

/// Expands the attribute. After an error the item is emitted unchanged, so that its callers do not fail too.
pub fn expand(arguments: TokenStream, item: TokenStream) -> TokenStream {
    rewrite(arguments, item.clone())
        .unwrap_or_else(|error| [error.into_compile_error(), item].into_iter().collect())
}

fn rewrite(arguments: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let options = Options::parse(arguments)?;
    let mut function: ItemFn = syn::parse2(item.clone()).map_err(|_| {
        let why = match syn::parse2::<TraitItemFn>(item) {
            Ok(_) => "`#[transactional]` needs a body; put it on the method's implementations",
            Err(_) => "`#[transactional]` goes on an async function or method",
        };
        Error::new(Span::call_site(), why)
    })?;
    let ItemFn { sig, block, .. } = &mut function;
    let (body, output) = match (&sig.asyncness, &sig.output) {
        (Some(_), ReturnType::Type(_, output)) => (&mut **block, Some((**output).clone())),
        (Some(_), ReturnType::Default) => {
            let why = "a transactional function must return a `Result`, as its commit can fail";
            return Err(Error::new(sig.ident.span(), why));
        }
        (None, _) => {
            let not_async = || Error::new(sig.fn_token.span, "a transactional function must be `async`");
            (returned_block(block).ok_or_else(not_async)?, output_of_future(&sig.output))
        }
    };
    *body = in_transaction(&options, sig, output, body)?;
    Ok(function.into_token_stream())
}

/// The async block that a function ends with, by itself or in `Box::pin`. That is what `async_trait` makes of a method.
fn returned_block(block: &mut Block) -> Option<&mut Block> {
    let Stmt::Expr(last, None) = block.stmts.last_mut()? else { return None };
    let future = match last {
        Expr::Call(call) => {
            let Expr::Path(callee) = &*call.func else { return None };
            callee.path.segments.last().filter(|last| last.ident == "pin").and(call.args.first_mut())?
        }
        other => other,
    };
    if let Expr::Async(future) = future { Some(&mut future.block) } else { None }
}

/// The `T` of a return type that has `Future<Output = T>` in it.
fn output_of_future(returned: &ReturnType) -> Option<Type> {
    struct Finder(Option<Type>);
    impl VisitMut for Finder {
        fn visit_assoc_type_mut(&mut self, binding: &mut AssocType) {
            if binding.ident == "Output" {
                self.0.get_or_insert_with(|| binding.ty.clone());
            }
        }
    }
    let mut finder = Finder(None);
    finder.visit_return_type_mut(&mut returned.clone());
    finder.0
}

fn in_transaction(
    options: &Options,
    signature: &mut Signature,
    output: Option<Type>,
    body: &Block,
) -> Result<Block> {
    let Options { calls, retry, map_err, .. } = options;
    let (hint, statements) = (output.map(type_hint), &body.stmts);
    let convert = map_err.iter();
    let (method, work) = match retry {
        None => ("run", quote!(async move { #hint #(#statements)* })),
        Some(retries) => {
            let copies = copy_arguments(signature, body)?;
            ("retry", quote!(#retries, || async { #hint #copies #(#statements)* }))
        }
    };
    let method =
        Ident::new(&format!("{method}{}", if map_err.is_some() { "_with" } else { "" }), Span::call_site());
    let mut block: Block =
        parse_quote!({ ::scopepool::Transaction::new() #calls.#method(#work #(, #convert)*).await });
    block.brace_token = body.brace_token;
    Ok(block)
}

/// An early return that never happens. It gives an async block its type, so that `?` and coercions work as in a function.
fn type_hint(mut output: Type) -> TokenStream {
    struct Eraser;
    impl VisitMut for Eraser {
        fn visit_type_mut(&mut self, ty: &mut Type) {
            match ty {
                Type::ImplTrait(_) => *ty = parse_quote!(_),
                _ => visit_mut::visit_type_mut(self, ty),
            }
        }
    }
    Eraser.visit_type_mut(&mut output);
    quote!(if let ::std::option::Option::Some(never) = ::std::option::Option::None::<#output> { return never; })
}

/// Gives an attempt its own copy of each argument that the body names, so that it sees nothing of an earlier attempt.
fn copy_arguments(signature: &mut Signature, body: &Block) -> Result<TokenStream> {
    struct Copier<'a>(&'a Block, TokenStream);
    impl VisitMut for Copier<'_> {
        fn visit_pat_ident_mut(&mut self, binding: &mut PatIdent) {
            if mentions(self.0.to_token_stream(), &binding.ident.to_string()) {
                // Only the copy is changed.
                let mutability = binding.mutability.take_if(|_| binding.by_ref.is_none());
                let name = &binding.ident;
                self.1.extend(quote_spanned!(name.span()=> let #mutability #name = ::scopepool::internal::attribute::for_attempt(&#name);));
            }
            visit_mut::visit_pat_ident_mut(self, binding);
        }
    }
    let mut copier = Copier(body, TokenStream::new());
    for argument in &mut signature.inputs {
        match argument {
            FnArg::Receiver(receiver) if receiver.mutability.is_some() => {
                let why = "with `retry`, `self` cannot be mutable, as a second attempt would see the first one's changes";
                return Err(Error::new_spanned(receiver, why));
            }
            FnArg::Receiver(_) => {}
            FnArg::Typed(argument) => copier.visit_pat_mut(&mut argument.pat),
        }
    }
    Ok(copier.1)
}

/// Whether `name` is among the tokens, or may be in one of their format strings.
fn mentions(tokens: TokenStream, name: &str) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Group(group) => mentions(group.stream(), name),
        TokenTree::Ident(word) => word == name,
        TokenTree::Literal(text) => {
            let text = text.to_string();
            text.contains(&format!("{{{name}")) || text.contains(&format!("{name}$"))
        }
        TokenTree::Punct(_) => false,
    })
}
