//! The public face of a transaction.

/// Defines a store's `Transaction` and `TransactionConnection`, and the `Control` that ends one.
macro_rules! transaction_types {
    ($driver:ty, $db:ty, $connection:ty) => {
        /// What the closure of a `transaction` receives. Pass `&mut *tx` to each query.
        #[derive(Debug)]
        pub struct Transaction(TransactionConnection);

        /// The executor of a [`Transaction`], which sees its queries' errors before the caller does.
        /// It derefs to sqlx's own connection, for functions that take that.
        pub struct TransactionConnection($crate::sql::open::Lent<$driver>);

        /// What a cluster ends a transaction with.
        pub struct Control($crate::sql::open::Handle<$driver>);

        const _: () = {
            use std::{fmt, ops};

            use futures::{
                FutureExt, TryFutureExt, TryStreamExt, future::BoxFuture, stream::BoxStream,
            };
            use sqlx::{Database, Describe, Either, Error, Execute, Executor, SqlStr};
            use $crate::sql::Statement;

            type Row = <$db as Database>::Row;

            impl ops::Deref for Transaction {
                type Target = TransactionConnection;

                fn deref(&self) -> &TransactionConnection {
                    &self.0
                }
            }

            impl ops::DerefMut for Transaction {
                fn deref_mut(&mut self) -> &mut TransactionConnection {
                    &mut self.0
                }
            }

            impl ops::Deref for TransactionConnection {
                type Target = $connection;

                fn deref(&self) -> &$connection {
                    self.0.connection()
                }
            }

            impl ops::DerefMut for TransactionConnection {
                fn deref_mut(&mut self) -> &mut $connection {
                    self.0.lend()
                }
            }

            impl fmt::Debug for TransactionConnection {
                fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                    f.debug_struct("TransactionConnection")
                        .finish_non_exhaustive()
                }
            }

            impl fmt::Debug for Control {
                fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                    f.debug_struct("Control").finish_non_exhaustive()
                }
            }

            impl<'c> sqlx::Acquire<'c> for &'c mut TransactionConnection {
                type Database = $db;
                type Connection = &'c mut $connection;

                fn acquire(self) -> BoxFuture<'c, Result<Self::Connection, Error>> {
                    sqlx::Acquire::acquire(self.0.lend())
                }

                fn begin(self) -> BoxFuture<'c, Result<sqlx::Transaction<'c, $db>, Error>> {
                    sqlx::Acquire::begin(self.0.lend())
                }
            }

            impl<'c> Executor<'c> for &'c mut TransactionConnection {
                type Database = $db;

                fn fetch_many<'e, 'q: 'e, E>(
                    self,
                    query: E,
                ) -> BoxStream<'e, Result<Either<<$db as Database>::QueryResult, Row>, Error>>
                where
                    'c: 'e,
                    E: 'q + Execute<'q, $db>,
                {
                    let statement = Statement::new(query);
                    match self.0.for_statement(&statement) {
                        Ok((db, notes)) => {
                            let items = db.fetch_many(statement);
                            Box::pin(items.inspect_err(|error| notes.see(error)))
                        }
                        Err(refusal) => Box::pin(async { Err(refusal) }.into_stream()),
                    }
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
                    match self.0.for_statement(&statement) {
                        Ok((db, notes)) => {
                            let row = db.fetch_optional(statement);
                            row.inspect_err(|error| notes.see(error)).boxed()
                        }
                        Err(refusal) => async { Err(refusal) }.boxed(),
                    }
                }

                fn prepare_with<'e>(
                    self,
                    sql: SqlStr,
                    parameters: &'e [<$db as Database>::TypeInfo],
                ) -> BoxFuture<'e, Result<<$db as Database>::Statement, Error>>
                where
                    'c: 'e,
                {
                    let (db, notes) = self.0.watched();
                    let prepared = db.prepare_with(sql, parameters);
                    prepared.inspect_err(|error| notes.see(error)).boxed()
                }

                fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<Describe<$db>, Error>>
                where
                    'c: 'e,
                {
                    let (db, notes) = self.0.watched();
                    db.describe(sql)
                        .inspect_err(|error| notes.see(error))
                        .boxed()
                }
            }
        };
    };
}

pub(crate) use transaction_types;
