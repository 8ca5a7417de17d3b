//! Encodes a Diesel query as SQL and parameter bytes.
//!
//! A query need not be `Send`, so it is encoded before any await. At that point the OIDs of the application's own types
//! are not known, yet arrays and records contain them. So placeholder OIDs are written, and replaced once the
//! connection has looked the types up.

use bytes::BytesMut;
use diesel::QueryResult;
use diesel::pg::{Pg, PgMetadataLookup, PgQueryBuilder, PgTypeMetadata};
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::query_builder::{QueryBuilder, QueryFragment};
use diesel::result::Error::SerializationError;
use scopepool::internal::postgres::{doubt_type_ids, type_ids};
use scopepool::postgres::types::{IsNull, Kind, ToSql, Type, to_sql_checked};
use scopepool::{Error, PgHandle};

/// The first placeholder OID. All placeholders have the same first byte.
const FIRST_PLACEHOLDER: u32 = 0xFF00_0000;

pub(crate) struct Query {
    pub sql: String,
    pub parameters: Parameters,
}

pub(crate) struct Parameters {
    all: Vec<Parameter>,
    /// The types that have placeholders: two each, for the type and for its array.
    names: Vec<Name>,
}

#[derive(Clone)]
struct Parameter {
    oid: u32,
    bytes: Option<Vec<u8>>,
    /// The offset of each placeholder in `bytes`.
    placeholders: Vec<usize>,
}

/// Hands out placeholder OIDs, counted from `first`, for the types that Diesel looks up.
struct Placeholders {
    first: u32,
    names: Vec<Name>,
}

/// A type's schema, if it is not to be found by the search path, and its name.
type Name = (Option<String>, String);

impl PgMetadataLookup for Placeholders {
    fn lookup_type(&mut self, name: &str, schema: Option<&str>) -> PgTypeMetadata {
        let name = (schema.map(String::from), name.to_owned());
        let index = self.names.iter().position(|known| *known == name).unwrap_or_else(|| {
            self.names.push(name);
            self.names.len() - 1
        });
        let oid = self.first + 2 * index as u32;
        PgTypeMetadata::new(oid, oid + 1)
    }
}

impl Query {
    pub fn write(query: &dyn QueryFragment<Pg>) -> QueryResult<Self> {
        let mut sql = PgQueryBuilder::new();
        query.to_sql(&mut sql, &Pg)?;
        let collect = |first| {
            let (mut binds, mut lookup) =
                (RawBytesBindCollector::new(), Placeholders { first, names: Vec::new() });
            query.collect_binds(&mut binds, &mut lookup, &Pg).map(|()| (binds, lookup.names))
        };
        let (binds, names) = collect(FIRST_PLACEHOLDER)?;
        // The query is encoded again with placeholders that differ only in their first byte. The bytes that change show
        // where the placeholders are.
        let mut others = if names.is_empty() { Vec::new() } else { collect(0)?.0.binds }.into_iter();
        let parameter = |(metadata, bytes): (PgTypeMetadata, Option<Vec<u8>>)| {
            let other = others.next().flatten().unwrap_or_default();
            let pairs = bytes.iter().flatten().zip(other).enumerate();
            let placeholders =
                pairs.filter(|(_, (byte, other))| (**byte, *other) == (0xFF, 0)).map(|(at, _)| at).collect();
            Ok(Parameter {
                oid: metadata.oid().map_err(|error| SerializationError(error.into()))?,
                bytes,
                placeholders,
            })
        };
        let all = binds.metadata.into_iter().zip(binds.binds).map(parameter).collect::<QueryResult<_>>()?;
        Ok(Self { sql: sql.finish(), parameters: Parameters { all, names } })
    }
}

/// The parameters with their real types.
pub(crate) type Typed = Vec<(Bytes, Type)>;

impl Parameters {
    /// Runs `statement` with the parameters. It runs once more if it has failed because a type was dropped and created
    /// again.
    pub async fn pass_to<T, F>(self, handle: &PgHandle, statement: impl Fn(Typed) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (ids, were_remembered) = self.look_up(handle).await?;
        if !were_remembered {
            return statement(typed(self.all, &ids)).await;
        }
        let error = match statement(typed(self.all.clone(), &ids)).await {
            Ok(output) => return Ok(output),
            Err(error) => error,
        };
        let Some(retryable) = doubt_type_ids(handle, &error).await else { return Err(error) };
        match self.look_up(handle).await {
            Ok((fresh, _)) if fresh == ids => Err(error),
            Ok((fresh, _)) => statement(typed(self.all, &fresh)).await,
            // The error has aborted a transaction, so only the whole transaction can be retried.
            Err(_) => Err(retryable),
        }
    }

    /// Returns the OID for each placeholder, and whether any came from the cache of earlier look-ups.
    async fn look_up(&self, handle: &PgHandle) -> Result<(Vec<u32>, bool), Error> {
        let (mut all, mut any_remembered) = (Vec::new(), false);
        for (schema, name) in &self.names {
            let (ids, were_remembered) = type_ids(handle, schema.as_deref(), name).await?;
            all.extend(ids);
            any_remembered |= were_remembered;
        }
        Ok((all, any_remembered))
    }
}

/// Replaces the placeholders with `ids`.
fn typed(parameters: Vec<Parameter>, ids: &[u32]) -> Typed {
    let real = |oid: u32| {
        oid.checked_sub(FIRST_PLACEHOLDER).and_then(|at| ids.get(at as usize).copied()).unwrap_or(oid)
    };
    let resolve = |Parameter { oid, mut bytes, placeholders }| {
        for at in placeholders {
            if let Some(place) = bytes.as_mut().and_then(|bytes: &mut Vec<u8>| bytes[at..].first_chunk_mut())
            {
                *place = real(u32::from_be_bytes(*place)).to_be_bytes();
            }
        }
        let oid = real(oid);
        let unlisted = || Type::new(oid.to_string(), oid, Kind::Simple, String::new());
        (Bytes(bytes), Type::from_oid(oid).unwrap_or_else(unlisted))
    };
    parameters.into_iter().map(resolve).collect()
}

/// A value that Diesel has encoded.
pub(crate) struct Bytes(Option<Vec<u8>>);

// The value is left out, as it can be a secret.
impl std::fmt::Debug for Bytes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Bytes").finish_non_exhaustive()
    }
}

impl ToSql for Bytes {
    fn to_sql(
        &self,
        _: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        let Some(bytes) = &self.0 else { return Ok(IsNull::Yes) };
        out.extend_from_slice(bytes);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
