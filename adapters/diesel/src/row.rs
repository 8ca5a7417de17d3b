//! Presents tokio-postgres's rows to Diesel.

use std::num::NonZeroU32;
use std::ops::Range;

use diesel::pg::{Pg, PgValue};
use diesel::row::{self, PartialRow, RowIndex, RowSealed};
use scopepool::postgres::types::{FromSql, Type};

/// A row, for Diesel to decode.
#[derive(Debug)]
pub struct Row(pub(crate) scopepool::postgres::Row);

/// One value of a [`Row`].
#[derive(Debug)]
pub struct Field<'r> {
    name: &'r str,
    oid: NonZeroU32,
    bytes: Option<&'r [u8]>,
}

struct Undecoded<'r>(&'r [u8]);

impl<'r> FromSql<'r> for Undecoded<'r> {
    fn from_sql(_: &Type, bytes: &'r [u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(bytes))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl RowSealed for Row {}

impl RowIndex<usize> for Row {
    fn idx(&self, index: usize) -> Option<usize> {
        (index < self.0.len()).then_some(index)
    }
}

impl RowIndex<&str> for Row {
    fn idx(&self, name: &str) -> Option<usize> {
        self.0.columns().iter().position(|column| column.name() == name)
    }
}

impl<'a> row::Row<'a, Pg> for Row {
    type Field<'f>
        = Field<'f>
    where
        'a: 'f;
    type InnerPartialRow = Self;

    fn field_count(&self) -> usize {
        self.0.len()
    }

    fn get<'f, I>(&'f self, index: I) -> Option<Field<'f>>
    where
        'a: 'f,
        Self: RowIndex<I>,
    {
        let index = self.idx(index)?;
        let (column, value) = (&self.0.columns()[index], self.0.try_get::<_, Option<Undecoded>>(index).ok()?);
        Some(Field {
            name: column.name(),
            oid: NonZeroU32::new(column.type_().oid())?,
            bytes: value.map(|it| it.0),
        })
    }

    fn partial_row(&self, range: Range<usize>) -> PartialRow<'_, Self> {
        PartialRow::new::<Pg>(self, range)
    }
}

impl<'r> row::Field<'r, Pg> for Field<'r> {
    fn field_name(&self) -> Option<&str> {
        Some(self.name)
    }

    fn value(&self) -> Option<PgValue<'_>> {
        self.bytes.map(|bytes| PgValue::new(bytes, &self.oid))
    }
}
