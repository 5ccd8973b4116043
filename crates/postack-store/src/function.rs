//! Finds the SQL function that a user names as a handler.

use postack_model::{Error, ErrorKind, Result, Side};

use crate::{Store, rows::read_all};

/// The type of a handler's payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SqlType {
    /// `bytea`.
    Bytes,
    /// `text`.
    Text,
    /// `jsonb`.
    Json,
}

/// What a handler function's output says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Returns {
    /// A row with `ok` and `result`.
    Verdict,
    /// The same, with `defer_until`.
    VerdictOrDeferral,
    /// A row with `ok`, which a result handler can fail by.
    OkField,
    /// A boolean, which a result handler can fail by.
    Boolean,
    /// Nothing that counts.
    Other,
}

/// How to call a handler function.
#[derive(Clone, Debug)]
pub struct Signature {
    /// Its name, quoted and with its schema.
    pub name: String,
    /// The type of its third argument.
    pub payload: SqlType,
    /// Whether it takes `message jsonb` as a fourth.
    pub takes_message: bool,
    /// What of its output counts.
    pub returns: Returns,
    /// Whether the server skips the call when an argument is NULL.
    strict: bool,
}

/// A function's output is its `OUT` arguments, or the fields of the type that it returns. 16 is `boolean`.
const FIND: &str = "
    SELECT quote_ident(n.nspname) || '.' || quote_ident(p.proname), p.proargtypes::TEXT,
        ARRAY(
            SELECT a.name FROM unnest(p.proargnames, p.proargmodes::TEXT[]) AS a (name, mode) WHERE a.mode IN ('o', 'b')
            UNION ALL
            SELECT f.attname::TEXT FROM pg_catalog.pg_attribute AS f WHERE f.attrelid = t.typrelid AND f.attnum > 0
        ),
        16::OID IN (t.oid, t.typbasetype), p.proisstrict, p.proretset
    FROM pg_catalog.pg_proc AS p JOIN pg_catalog.pg_namespace AS n ON n.oid = p.pronamespace
    JOIN pg_catalog.pg_type AS t ON t.oid = p.prorettype
    WHERE n.nspname IN ($1, lower($1)) AND p.proname IN ($2, lower($2))";

impl Store {
    /// The function `SCHEMA.NAME`, if there is exactly one that can be a handler on `side`.
    pub(crate) async fn signature(&self, name: &str, side: Side) -> Result<Signature> {
        let refuse = |why: &str| Error::new(ErrorKind::Invalid, format!("the handler function {name} {why}"));
        let (schema, function) =
            name.split_once('.').ok_or_else(|| refuse("needs its schema: write SCHEMA.FUNCTION"))?;
        let rows = self.run_slow(side, "look up the handler function", FIND, &[&schema, &function]).await?;
        let found = read_all(&rows, |row| {
            let (name, arguments, outputs) = (row.get()?, row.get::<&str>()?, row.get::<Vec<Option<&str>>>()?);
            let (returns_boolean, strict, returns_set): (_, _, bool) = (row.get()?, row.get()?, row.get()?);
            let returns = match (outputs.contains(&Some("ok")), outputs.contains(&Some("result")), side) {
                (true, true, Side::Inbox) if outputs.contains(&Some("defer_until")) => Returns::VerdictOrDeferral,
                (true, true, Side::Inbox) => Returns::Verdict,
                (.., Side::Inbox) => return Ok(None),
                _ if returns_boolean => Returns::Boolean,
                (true, ..) => Returns::OkField,
                (false, ..) => Returns::Other,
            };
            // The types' fixed numbers: 17 is bytea, 25 text and 3802 jsonb.
            let arguments: Vec<_> = arguments.split(|c: char| !c.is_ascii_digit()).filter(|n| !n.is_empty()).collect();
            let (["25", "25", payload] | ["25", "25", payload, "3802"]) = arguments[..] else { return Ok(None) };
            let payload = match payload {
                "17" => SqlType::Bytes,
                "25" => SqlType::Text,
                "3802" => SqlType::Json,
                _ => return Ok(None),
            };
            Ok((!returns_set).then_some(Signature {
                name,
                payload,
                takes_message: arguments.len() == 4,
                returns,
                strict,
            }))
        })?;
        match found.into_iter().flatten().collect::<Vec<_>>().as_slice() {
            [Signature { strict: true, payload: SqlType::Json, .. }] if side == Side::Outbox => {
                Err(refuse("is STRICT, and so would be skipped for an empty answer, which is NULL as jsonb"))
            }
            [signature] => Ok(signature.clone()),
            [] if rows.is_empty() => Err(refuse("does not exist in this database")),
            [] => Err(refuse(
                "must take (producer text, id text, payload P [, message jsonb], OUT ok boolean, OUT result R), \
                 where P and R are bytea, text or jsonb, and return one row",
            )),
            _ => Err(refuse("is overloaded: keep only one that can be a handler")),
        }
    }
}
