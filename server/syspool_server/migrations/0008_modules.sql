-- Ready-made modules, roll backs, and NoETL's plug-ins with what they store.

insert into noetl.resource values ('wasmplaybook');

alter table noetl.module
    add restored_from integer,  -- the version that a roll back copied
    add structure json,  -- its graph and tool calls; it names its own format
    add stored_bytes bigint generated always as (  -- for a tenant's quota
        octet_length(wasm) + coalesce(octet_length(structure::text), 0)
    ) stored;

-- For a tenant's quota. With its aliases expanded, `payload` can be far larger than its source.
alter table noetl.catalog add document_bytes bigint generated always as (
    coalesce(octet_length(content), 0) + coalesce(octet_length(payload::text), 0)
) stored;

create table noetl.plugin_module (
    path text not null,
    version integer not null,
    digest text not null,
    media_type text not null,
    bytes bytea not null,
    created_at timestamptz not null default now(),
    primary key (path, version)
);

-- `data` is JSON text, kept exactly.
create table noetl.result_store (
    result_id bigint primary key default noetl.snowflake_id(),
    execution_id bigint not null references noetl.execution on delete cascade,
    name text not null,
    scope text not null,
    source_step text,
    data bytea not null,
    sha256 text not null,
    created_at timestamptz not null default now(),
    unique (execution_id, name)
);

create table noetl.object_store (
    object_key text collate "C" primary key,  -- so that a prefix is a range of the index
    digest text not null,
    media_type text not null,
    bytes bytea not null,
    created_at timestamptz not null default now()
);
