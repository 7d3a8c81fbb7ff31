-- Ids, the catalog, executions with their commands, and the registry of workers.
-- Tables that NoETL has keep its names and columns.

create sequence noetl.snowflake_sequence maxvalue 262143 cycle;

-- milliseconds since 2024 << 23 | shard (1) << 18 | sequence
create function noetl.snowflake_id() returns bigint language sql volatile as $$
    select (floor(extract(epoch from clock_timestamp()) * 1000)::bigint - 1704067200000) << 23
        | (1 << 18) | nextval('noetl.snowflake_sequence')
$$;

create table noetl.resource (name text primary key);
insert into noetl.resource values ('playbook');

create table noetl.catalog (
    catalog_id bigint primary key default noetl.snowflake_id(),
    path text not null,
    version integer not null check (version >= 1),
    kind text not null references noetl.resource,
    content text,
    payload jsonb,
    layout jsonb,
    meta jsonb,
    created_at timestamptz not null default now(),
    unique (path, version)
);

create table noetl.module (
    catalog_id bigint primary key references noetl.catalog on delete cascade,
    abi integer not null,
    digest text not null,
    wasm bytea not null,
    shipped boolean not null  -- came with a release, so a later release may replace it
);

-- `payload` and `result` are json, because jsonb would reorder keys and refuse \u0000.
create table noetl.execution (
    execution_id bigint primary key,
    catalog_id bigint not null references noetl.catalog,
    parent_execution_id bigint,
    status text not null default 'RUNNING'
        check (status in ('RUNNING', 'COMPLETED', 'FAILED', 'CANCELLED')),
    payload json not null,
    result json,
    error text,
    current_step text,
    completed_steps text[] not null default '{}',
    start_time timestamptz not null default now(),
    end_time timestamptz
);

create table noetl.command (
    execution_id bigint not null references noetl.execution on delete cascade,
    command_id bigint not null,
    event_id bigint not null unique,
    catalog_id bigint not null,
    step_name text not null,
    tool_kind text not null,
    pool text not null,
    status text not null default 'PENDING'
        check (status in ('PENDING', 'CLAIMED', 'RUNNING', 'COMPLETED', 'FAILED', 'CANCELLED')),
    attempt integer not null default 1,
    worker_id text,
    claim_id text,
    last_sequence bigint not null default 0,  -- of the reports under this claim
    lease_expires_at timestamptz,
    notified_at timestamptz not null default now(),  -- -infinity: a notification is owed
    context jsonb,
    meta jsonb,
    result jsonb,
    error text,
    latest_event_id bigint,
    created_at timestamptz not null default now(),
    claimed_at timestamptz,
    started_at timestamptz,
    completed_at timestamptz,
    primary key (execution_id, command_id)
);

create index command_waiting on noetl.command (pool, notified_at) where status = 'PENDING';
create index command_held on noetl.command (lease_expires_at) where status in ('CLAIMED', 'RUNNING');

create table noetl.runtime (
    runtime_id bigint primary key default noetl.snowflake_id(),
    name text not null unique,
    kind text not null default 'worker_pool',
    runtime text,
    status text not null,
    capacity integer,
    labels jsonb,
    pid bigint,
    hostname text,
    meta jsonb,
    heartbeat timestamptz not null default now(),
    created_at timestamptz not null default now()
);
