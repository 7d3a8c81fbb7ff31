-- name: lock
-- Replicas that start together take turns.
select pg_advisory_xact_lock(hashtextextended('syspool.migrate', 0));

-- name: inspect
select current_setting('server_encoding') as encoding,
       to_regnamespace('noetl') is not null as has_schema,
       to_regclass('noetl.schema_migration') is not null as has_history;

-- name: create_schema
create schema noetl;

-- name: create_history
create table noetl.schema_migration (
    version integer primary key,
    name text not null,
    applied_at timestamptz not null default now()
);

-- name: current_version
select coalesce(max(version), 0) from noetl.schema_migration;

-- name: record
insert into noetl.schema_migration (version, name) values ($1, $2);
