-- Flows, and who owns each of their queues. docs/flows.md says why this survives any crash.

create table noetl.flow (
    run bigint primary key default noetl.snowflake_id(),  -- this life of the id
    workspace text collate "C" not null,
    flow_id text collate "C" not null,
    tenant text,  -- whose queue ids it uses
    status text not null default 'starting' check (status in ('starting', 'running', 'stopping')),
    execution_id bigint not null,  -- the last to start or stop it
    record json not null,  -- its config entry
    started_at timestamptz not null default now(),
    unique (workspace, flow_id)
);

create index flow_unsettled on noetl.flow (run) where status <> 'running';

create table noetl.flow_processor (
    run bigint not null references noetl.flow on delete cascade,
    name text not null,
    variant text not null,
    pool text,  -- if it has a playbook, as is the next
    subscription bigint,  -- its hold
    definition json not null,
    primary key (run, name, variant)
);

create index flow_processor_named on noetl.flow_processor (name, variant);

-- A queue, or a subscription to one. The row is written before the broker is touched.
create table noetl.flow_hold (
    generation bigint primary key default noetl.snowflake_id(),
    identity text not null,  -- a digest of the next three
    tenant text,
    queue text not null,
    subscription text,
    workspace text,  -- if its template has {workspace}
    keep boolean not null,
    creators integer not null default 0,  -- executions that were told to create it, and may yet
    since timestamptz not null default now(),
    fenced_at timestamptz,  -- from then on no flow can take it, so it is safe to delete
    deleted_at timestamptz  -- the row stays a while if it has creators
);

create unique index flow_hold_live on noetl.flow_hold (identity) where fenced_at is null;

create table noetl.flow_claim (
    run bigint not null references noetl.flow on delete cascade,
    generation bigint not null references noetl.flow_hold on delete cascade,
    primary key (run, generation)
);

create index flow_claim_of_hold on noetl.flow_claim (generation);

-- What an execution last did to a flow id, so that its redelivery finds that run and no later one.
create table noetl.flow_order (
    execution_id bigint not null references noetl.execution on delete cascade,
    workspace text not null,
    flow_id text not null,
    verb text check (verb in ('start', 'stop')),  -- null until it has begun
    run bigint,
    requested boolean not null default false,  -- through /api/flows, so its workspace may see the end
    primary key (execution_id, workspace, flow_id)
);

-- The last execution of system/flow/repair that the server started.
create table noetl.flow_repair (execution_id bigint);
insert into noetl.flow_repair values (null);

create table noetl.flow_set_aside (
    set_aside_id bigint generated always as identity primary key,
    workspace text not null,
    processor text not null,
    queue text not null,
    delivery text not null unique,
    error text not null,
    body bytea not null,
    created_at timestamptz not null default now()
);

create index flow_set_aside_of_workspace on noetl.flow_set_aside (workspace, set_aside_id);
