//! Parameters on their way to the driver.

use std::error::Error;
use std::fmt;

use bytes::BytesMut;
use tokio_postgres::types::{BorrowToSql, Format, IsNull, ToSql, Type};

use super::Params;

type Encoded = Result<IsNull, Box<dyn Error + Sync + Send>>;

/// A parameter whose `Debug` says nothing: the driver logs parameters at debug level.
pub(in crate::postgres) struct Hidden<P>(pub P);

impl<P> fmt::Debug for Hidden<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("_")
    }
}

impl<P: BorrowToSql> ToSql for Hidden<P> {
    fn to_sql(&self, ty: &Type, out: &mut BytesMut) -> Encoded {
        self.0.borrow_to_sql().to_sql_checked(ty, out)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn to_sql_checked(&self, ty: &Type, out: &mut BytesMut) -> Encoded {
        self.to_sql(ty, out)
    }

    fn encode_format(&self, ty: &Type) -> Format {
        self.0.borrow_to_sql().encode_format(ty)
    }
}

/// Hides each parameter. It is a named type because a closure here keeps futures from being `Send`.
pub(super) struct HideAll<'a>(pub Params<'a>);

impl<'a> Iterator for HideAll<'a> {
    type Item = Hidden<&'a (dyn ToSql + Sync)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.split_off_first().map(|param| Hidden(*param))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len(), Some(self.0.len()))
    }
}

impl ExactSizeIterator for HideAll<'_> {}
