//! Making each store's nodes from a description.

use shardis_core::{Backend, ConfigError};

use super::{Store, store::StoreSection};

/// A store whose nodes can be made from a [`ClusterConfig`](super::ClusterConfig): `Postgres`,
/// `Sqlite`, `Mongo` or `Redis`, each with its feature on. It is sealed.
pub trait FromConfig: Backend + sealed::Open {}

impl<B: Backend + sealed::Open> FromConfig for B {}

pub(super) mod sealed {
    use super::{ConfigError, Store, StoreSection};

    #[doc(hidden)]
    pub trait Open: Sized {
        const STORE: Store;

        fn open(url: &str, options: &StoreSection) -> Result<Self, ConfigError>;
    }
}

macro_rules! stores {
    ($($feature:literal, $module:ident::$store:ident, |$node:ident, $options:ident| $own:block)+) => {
        $(
            #[cfg(feature = $feature)]
            impl sealed::Open for crate::$module::$store {
                const STORE: Store = Store::$store;

                fn open(url: &str, $options: &StoreSection) -> Result<Self, ConfigError> {
                    use super::values::set;

                    let mut $node = Self::new(url)?;
                    set!($node, $options, connect_timeout, degraded_after => |span| span.0);
                    $own
                    Ok($node)
                }
            }
        )+

        /// Tries a URL and options on their store, with no I/O, if that store is compiled in.
        #[allow(unreachable_patterns, unused_variables, reason = "it depends on the features")]
        pub(super) fn check(store: Store, url: &str, options: &StoreSection) -> Result<(), ConfigError> {
            match store {
                $(
                    #[cfg(feature = $feature)]
                    Store::$store => {
                        <crate::$module::$store as sealed::Open>::open(url, options)?.validate()
                    }
                )+
                _ => Ok(()),
            }
        }
    };
}

stores! {
    "postgres", postgres::Postgres, |node, options| {
        use {super::store::PoolerName, crate::postgres::Pooler};

        set!(node, options, pool_size, server_connections => |count| count.size());
        set!(node, options, max_lifetime, idle_timeout => |span| span.0);
        set!(node, options, pooler => |name| match name {
            PoolerName::None => Pooler::None,
            PoolerName::Session => Pooler::Session,
            PoolerName::Transaction => Pooler::Transaction,
        });
        set!(node, options, tls_root_certificate => |path| path);
        set!(node, options, probe_statement => |sql| crate::postgres::sqlx::AssertSqlSafe(sql.clone()));
    }
    "sqlite", sqlite::Sqlite, |node, options| {
        set!(node, options, pool_size => |count| count.size());
        set!(node, options, busy_timeout, max_lifetime, idle_timeout => |span| span.0);
        set!(node, options, create_if_missing => |on| *on);
        set!(node, options, probe_statement => |sql| crate::sqlite::sqlx::AssertSqlSafe(sql.clone()));
    }
    "mongo", mongo::Mongo, |node, options| {
        set!(node, options, pool_size => |count| count.size());
        set!(node, options, tls_root_certificate => |path| path);
    }
    "redis", redis::Redis, |node, options| {
        set!(node, options, primary_ping_period => |span| span.0);
        set!(node, options, dedicated_connections => |count| count.size());
        set!(node, options, tls_root_certificate => |path| path);
    }
}
