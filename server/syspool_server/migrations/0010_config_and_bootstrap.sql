-- The config store, and the state of the bootstrap reconciler.

-- `value` is json, because jsonb would reorder keys and refuse \u0000.
create table noetl.config (
    workspace text collate "C" not null,
    type text collate "C" not null,
    key text collate "C" not null,
    value json not null,
    version bigint not null,
    size integer not null generated always as (octet_length(value::text)) stored,
    primary key (workspace, type, key)
);

create index config_by_type on noetl.config (type, workspace, key);

-- One row. Every writer locks it, so versions are committed in order.
create table noetl.config_version (version bigint not null);
insert into noetl.config_version values (0);

-- The notices that NATS has not taken yet.
create table noetl.config_notice (
    version bigint primary key,
    workspace text not null,
    types text[] not null
);

-- One row. The flags themselves are config, at __system__ / init-state.
create table noetl.bootstrap (
    -- The bootstrap file that was loaded last, by any worker.
    file text,
    digest text,
    initialisers json not null default '[]',
    file_error text,  -- why a later edit was refused
    -- The latest wake. Its id fences off the holders of earlier ones.
    wake_id bigint,
    worker_id text,
    lease_expires_at timestamptz,  -- null once it has ended
    last_wake_at timestamptz,
    state text,
    error text,
    next_wake_at timestamptz,
    summoned_at timestamptz  -- when a pool with no workers was last told that a wake is due
);
insert into noetl.bootstrap default values;

-- The initialisers whose latest run failed.
create table noetl.bootstrap_failure (
    name text primary key,
    flag text not null,
    error text not null,
    attempts integer not null default 1,
    failed_at timestamptz not null default now()
);
