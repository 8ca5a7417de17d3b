//! The arguments of `#[transactional]`.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::meta::ParseNestedMeta;
use syn::{Error, Expr, ExprLit, Ident, Lit, Result, Token, parenthesized};

const OPTIONS: &str = "propagation, isolation, read_only, deferrable, setting, timeout, retry or map_err";
const PROPAGATIONS: &[&str] =
    &["Required", "RequiresNew", "Nested", "Mandatory", "Supports", "NotSupported", "Never"];
const ISOLATIONS: &[&str] = &["ReadUncommitted", "ReadCommitted", "RepeatableRead", "Serializable"];

#[derive(Default)]
pub struct Options {
    /// The builder calls that configure a `Transaction`.
    pub calls: TokenStream,
    pub retry: Option<Expr>,
    pub map_err: Option<Expr>,
    given: Vec<Ident>,
}

impl Options {
    pub fn parse(arguments: TokenStream) -> Result<Self> {
        let mut options = Self::default();
        syn::parse::Parser::parse2(syn::meta::parser(|option| options.take(&option)), arguments)?;
        Ok(options)
    }

    fn take(&mut self, option: &ParseNestedMeta<'_>) -> Result<()> {
        let unknown = || option.error(format!("unknown option; give {OPTIONS}"));
        let name = option.path.get_ident().ok_or_else(unknown)?;
        if name != "setting" && self.given.contains(name) {
            return Err(option.error(format!("`{name}` is given twice")));
        }
        self.given.push(name.clone());
        let has_value = option.input.peek(Token![=]);
        let value = |example: &str| match has_value {
            true => option.value()?.parse::<Expr>(),
            false => Err(option.error(format!("`{name}` needs a value, as in `{name} = {example}`"))),
        };
        let arguments = match name.to_string().as_str() {
            "propagation" => variant(value("RequiresNew")?, quote!(Propagation), PROPAGATIONS)?,
            "isolation" => variant(value("Serializable")?, quote!(Isolation), ISOLATIONS)?,
            "read_only" | "deferrable" if has_value => value("true")?.into_token_stream(),
            "read_only" | "deferrable" => quote!(true),
            "setting" => {
                setting(option).map_err(|_| option.error("write `setting(\"app.tenant\", value)`"))?
            }
            "timeout" => duration(value("\"5s\"")?)?,
            "retry" => return value("3").map(|retries| self.retry = Some(retries)),
            "map_err" => return value("function").map(|convert| self.map_err = Some(convert)),
            _ => return Err(unknown()),
        };
        self.calls.extend(quote!(.#name(#arguments)));
        Ok(())
    }
}

/// Expands a single word to that variant of the enum, and leaves any other expression as it is.
fn variant(value: Expr, of: TokenStream, variants: &[&str]) -> Result<TokenStream> {
    let word = if let Expr::Path(path) = &value { path.path.get_ident() } else { None };
    match word {
        Some(word) if variants.iter().any(|variant| word == variant) => Ok(quote!(::scopepool::#of::#word)),
        Some(word) => Err(Error::new(word.span(), format!("`{word}` is not one of {}", variants.join(", ")))),
        None => Ok(value.into_token_stream()),
    }
}

/// The value is only borrowed, as it is usually an argument that the body needs too.
fn setting(option: &ParseNestedMeta<'_>) -> Result<TokenStream> {
    let inside;
    parenthesized!(inside in option.input);
    let (name, _, value): (Expr, Token![,], Expr) = (inside.parse()?, inside.parse()?, inside.parse()?);
    inside.parse::<Option<Token![,]>>()?;
    Ok(quote!(#name, ::std::string::ToString::to_string(&(#value))))
}

/// Parses a string literal as in a settings file. Any other expression must be a `Duration`.
fn duration(value: Expr) -> Result<TokenStream> {
    let Expr::Lit(ExprLit { lit, .. }) = &value else { return Ok(value.into_token_stream()) };
    let refuse =
        |why: &str| Error::new(lit.span(), format!("{why}; write a duration such as \"5s\" or \"250ms\""));
    let Lit::Str(text) = lit else { return Err(refuse("a timeout needs its unit")) };
    let limit = humantime::parse_duration(text.value().trim()).map_err(|error| refuse(&error.to_string()))?;
    let (seconds, nanoseconds) = (limit.as_secs(), limit.subsec_nanos());
    Ok(quote_spanned!(lit.span()=> ::std::time::Duration::new(#seconds, #nanoseconds)))
}
