//! The public face of a lease.

/// Defines a store's `Lease`. A macro and not a generic type, so that the driver stays private and
/// users read plain names in the docs and in compiler errors.
macro_rules! lease {
    ($(#[$doc:meta])* $driver:ty, $db:ty, $connection:ty) => {
        $(#[$doc])*
        ///
        /// Pass it by value to run one query. For several, pass `&mut *db` or call
        /// [`begin`](Self::begin).
        ///
        /// # Cancellation
        /// Dropping it stops a query that is still running, rolls back a transaction that is still
        /// open, and undoes all other changes to the session.
        pub struct Lease(pub(super) $crate::sql::Held<$driver>);

        const _: () = {
            use std::{fmt, ops};

            use futures::{future::BoxFuture, stream::BoxStream};
            use sqlx::{
                Database, Describe, Either, Error, Execute, Executor, SqlSafeStr,
                SqlStr, Transaction, migrate::Migrator,
            };
            use $crate::sql::{Driver, Rows, Statement, fold};

            type Row = <$db as Database>::Row;
            type Done = <$db as Database>::QueryResult;

            impl Lease {
                /// Starts a transaction, which is rolled back unless it is committed.
                ///
                /// # Cancellation
                /// A transaction that had begun is rolled back by the time the connection is reused.
                pub async fn begin(&mut self) -> Result<Transaction<'_, $db>, Error> {
                    self.0.begin(None).await
                }

                /// Starts a transaction with a `BEGIN` statement of your own.
                ///
                /// # Cancellation
                /// As for `begin`.
                pub async fn begin_with(
                    &mut self,
                    statement: impl SqlSafeStr,
                ) -> Result<Transaction<'_, $db>, Error> {
                    self.0.begin(Some(statement.into_sql_str())).await
                }

                /// Applies the migrations that this node lacks, as [`Migrator::run`] does. Unlike
                /// that method's, its future can be proved `Send`.
                ///
                /// # Cancellation
                /// Migrations that have ended stay applied. One that is running in a transaction is
                /// applied whole or not at all.
                pub async fn migrate(self, migrator: &Migrator) -> Result<(), Error> {
                    self.0.migrate(migrator).await
                }
            }

            impl ops::Deref for Lease {
                type Target = $connection;

                fn deref(&self) -> &$connection {
                    self.0.session()
                }
            }

            impl ops::DerefMut for Lease {
                fn deref_mut(&mut self) -> &mut $connection {
                    self.0.connection_mut()
                }
            }

            impl fmt::Debug for Lease {
                fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                    f.debug_struct("Lease").finish_non_exhaustive()
                }
            }

            // sqlx builds the other methods on these.
            impl<'c> Executor<'c> for Lease {
                type Database = $db;

                fn fetch_many<'e, 'q: 'e, E>(
                    self,
                    query: E,
                ) -> BoxStream<'e, Result<Either<Done, Row>, Error>>
                where
                    'c: 'e,
                    E: 'q + Execute<'q, $db>,
                {
                    Box::pin(Rows::new(self.0, Statement::new(query), Some))
                }

                fn fetch<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, Result<Row, Error>>
                where
                    'c: 'e,
                    E: 'q + Execute<'q, $db>,
                {
                    Box::pin(Rows::new(self.0, Statement::new(query), Either::right))
                }

                fn fetch_all<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Vec<Row>, Error>>
                where
                    'c: 'e,
                    E: 'q + Execute<'q, $db>,
                {
                    let add = |rows: &mut Vec<Row>, item: Either<Done, Row>| {
                        rows.extend(item.right());
                    };
                    Box::pin(fold(self.0, Statement::new(query), add))
                }

                fn execute<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Done, Error>>
                where
                    'c: 'e,
                    E: 'q + Execute<'q, $db>,
                {
                    let add = |done: &mut Done, item: Either<Done, Row>| done.extend(item.left());
                    Box::pin(fold(self.0, Statement::new(query), add))
                }

                fn fetch_optional<'e, 'q: 'e, E>(
                    self,
                    query: E,
                ) -> BoxFuture<'e, Result<Option<Row>, Error>>
                where
                    'c: 'e,
                    E: 'q + Execute<'q, $db>,
                {
                    let statement = Statement::new(query);
                    if <$driver>::stops_at_first_row(&statement) {
                        return Box::pin(self.0.finish(|db| (&mut **db).fetch_optional(statement)));
                    }
                    let add = |first: &mut Option<Row>, item: Either<Done, Row>| {
                        if first.is_none() {
                            *first = item.right();
                        }
                    };
                    Box::pin(fold(self.0, statement, add))
                }

                fn prepare_with<'e>(
                    self,
                    sql: SqlStr,
                    parameters: &'e [<$db as Database>::TypeInfo],
                ) -> BoxFuture<'e, Result<<$db as Database>::Statement, Error>>
                where
                    'c: 'e,
                {
                    let parameters = parameters.to_vec();
                    Box::pin(self.0.finish(|db| {
                        Box::pin(async move { (&mut **db).prepare_with(sql, &parameters).await })
                    }))
                }

                fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<Describe<$db>, Error>>
                where
                    'c: 'e,
                {
                    Box::pin(self.0.finish(|db| (&mut **db).describe(sql)))
                }
            }
        };
    };
}

pub(crate) use lease;
