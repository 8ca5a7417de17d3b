//! Decides whether SQL can write.

use super::lexer::Token;

/// What SQL can do to the data, from least to most.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum Access {
    /// It only reads.
    #[default]
    Reads,
    /// It is a query, but calls a function that could write.
    Calls,
    /// It is anything else.
    Writes,
}

pub(super) const QUERIES: &[&str] =
    &["select", "with", "values", "table", "show", "describe", "desc", "explain"];
/// Words that make a query a write. Inside one, `INSERT`, `REPLACE` and `MERGE` are followed by `INTO` unless they are
/// functions.
pub(super) const WRITES: &[&str] = &["update", "delete", "into"];
/// Words that can stand before a parenthesis without being a function of the application's.
#[rustfmt::skip]
const BUILT_IN: &[&str] = &[
    "select", "from", "join", "on", "using", "where", "and", "or", "not", "in", "exists", "any", "all", "as",
    "by", "having", "over", "union", "when", "then", "else", "values", "count", "sum", "min", "max", "avg",
    "cast", "coalesce", "ifnull", "nullif", "concat", "lower", "upper", "length", "now", "generate_series",
    "replace", "insert", "lateral", "filter", "array", "row", "limit", "offset", "except", "intersect",
    "distinct", "between", "like", "ilike", "greatest", "least", "round", "floor", "ceil", "trim",
    "substring", "left", "right", "extract", "date", "date_trunc", "to_char", "array_agg", "string_agg",
    "group_concat", "json_agg", "jsonb_agg", "json_build_object", "jsonb_build_object", "to_json", "to_jsonb",
    "row_to_json", "bool_and", "bool_or", "unnest", "row_number", "rank",
];

impl Access {
    /// The access that a statement's first word implies.
    pub(super) fn of_verb(verb: Token<'_>) -> Self {
        if verb.is_any(QUERIES) { Self::Reads } else { Self::Writes }
    }

    /// The access that `token` implies, when it follows `last`.
    pub(super) fn of_token(token: Token<'_>, last: Token<'_>, calls_can_write: bool) -> Self {
        let is_call = token == Token::Symbol(b'(') && matches!(last, Token::Word(_) | Token::Quoted(_));
        if token.is_any(WRITES) {
            Self::Writes
        } else if is_call && calls_can_write && !last.is_any(BUILT_IN) {
            Self::Calls
        } else {
            Self::Reads
        }
    }
}
