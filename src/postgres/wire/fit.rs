//! Checks that values still match the cached definitions of their user-defined types.
//!
//! `ALTER TYPE` can give an enum other labels, and a composite other fields. The type keeps its OID,
//! so the server reports nothing, and only the values show it.

use bytes::Buf;
use tokio_postgres::types::{Kind, Type};

/// Whether a type has an enum or a composite in it.
pub(super) fn can_be_altered(ty: &Type) -> bool {
    match ty.kind() {
        Kind::Enum(_) | Kind::Composite(_) => true,
        Kind::Array(inner) | Kind::Domain(inner) | Kind::Range(inner) => can_be_altered(inner),
        _ => false,
    }
}

/// `row` is the body of a DataRow, in binary.
pub(super) fn row_fits<'a>(mut types: impl Iterator<Item = &'a Type>, mut row: &[u8]) -> bool {
    row.try_get_u16().is_ok() && types.all(|ty| take(ty, &mut row).is_some())
}

/// Reads a length and a value. Returns `None` if the value does not match the type.
fn take(ty: &Type, rest: &mut &[u8]) -> Option<()> {
    let Ok(length) = usize::try_from(rest.try_get_i32().ok()?) else { return Some(()) };
    check(ty, rest.split_off(..length)?)
}

fn check(ty: &Type, mut value: &[u8]) -> Option<()> {
    match ty.kind() {
        Kind::Enum(labels) => labels.iter().any(|label| label.as_bytes() == value).then_some(()),
        Kind::Domain(base) => check(base, value),
        Kind::Composite(fields) => {
            (value.try_get_u32().ok()? as usize == fields.len()).then_some(())?;
            fields.iter().try_for_each(|field| {
                (value.try_get_u32().ok()? == field.type_().oid()).then_some(())?;
                take(field.type_(), &mut value)
            })
        }
        Kind::Array(element) if can_be_altered(element) => {
            let dimensions = value.try_get_u32().ok()? as usize;
            take_all(element, value.get(dimensions.checked_mul(8)?.checked_add(8)?..)?)
        }
        Kind::Range(bound) if can_be_altered(bound) => take_all(bound, value.get(1..)?),
        _ => Some(()),
    }
}

fn take_all(ty: &Type, mut values: &[u8]) -> Option<()> {
    while !values.is_empty() {
        take(ty, &mut values)?;
    }
    Some(())
}
