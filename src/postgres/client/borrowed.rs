//! Parameters that come from an iterator.

use std::error::Error;
use std::fmt;

use bytes::BytesMut;
use tokio_postgres::types::{BorrowToSql, Format, IsNull, ToSql, Type};

type Encoded = Result<IsNull, Box<dyn Error + Sync + Send>>;

/// Wraps a `BorrowToSql` value so that it is `ToSql + Sync`, as the reference that it lends is not `Sync`.
pub(super) struct Borrowed<P>(pub P);

impl<P> fmt::Debug for Borrowed<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("_")
    }
}

impl<P: BorrowToSql> ToSql for Borrowed<P> {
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
