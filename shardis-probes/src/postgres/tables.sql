-- What `init` makes in a shard's schema. This is a stored format.

-- Which shard this is.
create table if not exists shardis_label (
    cluster text primary key,
    shard text not null
);

-- A row for each recent transaction, by which a commit whose reply was lost is settled.
create table if not exists shardis_commits (
    -- In seconds since 1970, by the server's clock. After that the row is deleted.
    expires bigint,
    token bigint,
    -- False if the row was put here to keep the transaction from ever committing.
    committed boolean not null,
    primary key (expires, token)
);

-- Where each promotion took over, by which a session tells whether its write was lost.
create table if not exists shardis_timelines (
    -- The system identifier, since a dump takes these rows to a server with another WAL.
    system bigint,
    timeline bigint,
    began pg_lsn not null,
    primary key (system, timeline)
);
