//! Compiles and runs the Rust examples of the README and the docs.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[doc = include_str!($path)]
        mod $name {}
    )*};
}

pages! {
    readme: "../README.md",
    availability: "../docs/availability.md",
    health: "../docs/health.md",
    queries: "../docs/queries.md",
    loader: "../docs/loader.md",
    paging: "../docs/paging.md",
    poolers: "../docs/poolers.md",
    replicas: "../docs/replicas.md",
    transactions: "../docs/transactions.md",
    live_topology: "../docs/live-topology.md",
    telemetry: "../docs/telemetry.md",
    monitor: "../docs/monitor.md",
    fleet: "../docs/fleet.md",
    feed: "../docs/feed.md",
    routing: "../docs/routing.md",
    topology_file: "../docs/topology-file.md",
    checkpoint_stores: "../docs/checkpoint-stores.md",
    mongo: "../docs/mongo.md",
    redis: "../docs/redis.md",
    postgres: "../docs/postgres.md",
    sqlite: "../docs/sqlite.md",
    from_sqlx: "../docs/from-sqlx.md",
}
