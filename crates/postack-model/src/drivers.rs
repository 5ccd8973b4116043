//! Our names as parameters and columns of the database drivers. Rust allows these only in the crate that has the types.

#[cfg(feature = "tokio-postgres")]
mod for_tokio_postgres {
    use bytes::BytesMut;
    use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};

    use crate::{Error, ErrorKind, MessageId, Participant};

    type Failure = Box<dyn std::error::Error + Send + Sync>;

    macro_rules! as_text {
        ($($name:ty),*) => {$(
            impl ToSql for $name {
                fn to_sql(&self, sql_type: &Type, out: &mut BytesMut) -> Result<IsNull, Failure> {
                    self.as_str().to_sql(sql_type, out)
                }

                fn accepts(sql_type: &Type) -> bool {
                    <&str as ToSql>::accepts(sql_type)
                }

                to_sql_checked!();
            }

            impl FromSql<'_> for $name {
                fn from_sql(sql_type: &Type, raw: &[u8]) -> Result<Self, Failure> {
                    Ok(<&str>::from_sql(sql_type, raw)?.parse()?)
                }

                fn accepts(sql_type: &Type) -> bool {
                    <&str as FromSql>::accepts(sql_type)
                }
            }
        )*};
    }

    as_text!(MessageId, Participant);

    /// For the application's own statements, in a function that also posts. The kind is `Database`.
    impl From<tokio_postgres::Error> for Error {
        fn from(cause: tokio_postgres::Error) -> Self {
            Self::caused(ErrorKind::Database, "a statement failed", cause)
        }
    }
}

#[cfg(feature = "sqlx-0_9")]
mod for_sqlx {
    use sqlx::{
        Decode, Encode, Postgres, Type,
        encode::IsNull,
        error::BoxDynError,
        postgres::{PgArgumentBuffer, PgTypeInfo, PgValueRef},
    };

    use crate::{Error, ErrorKind, MessageId, Participant};

    macro_rules! as_text {
        ($($name:ty),*) => {$(
            impl Type<Postgres> for $name {
                fn type_info() -> PgTypeInfo {
                    <str as Type<Postgres>>::type_info()
                }

                fn compatible(sql_type: &PgTypeInfo) -> bool {
                    <str as Type<Postgres>>::compatible(sql_type)
                }
            }

            impl Encode<'_, Postgres> for $name {
                fn encode_by_ref(&self, out: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
                    Encode::<Postgres>::encode(self.as_str(), out)
                }
            }

            impl Decode<'_, Postgres> for $name {
                fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
                    Ok(value.as_str()?.parse()?)
                }
            }
        )*};
    }

    as_text!(MessageId, Participant);

    /// For the application's own statements, in a function that also posts. The kind is `Database`.
    impl From<sqlx::Error> for Error {
        fn from(cause: sqlx::Error) -> Self {
            Self::caused(ErrorKind::Database, "a statement failed", cause)
        }
    }
}
