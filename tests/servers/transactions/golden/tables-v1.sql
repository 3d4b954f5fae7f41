create table shardis_label (cluster text primary key, shard text not null);
create table shardis_commits (expires bigint, token bigint, committed boolean not null, primary key (expires, token));
create table shardis_timelines (system bigint, timeline bigint, began pg_lsn not null, primary key (system, timeline));
insert into shardis_label values ('orders', 'a');
