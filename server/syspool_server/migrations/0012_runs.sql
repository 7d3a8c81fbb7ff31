-- Runs of compositions. `syspool_protocol.dag_wire` says what nodes, signals and values are.
-- A run is an execution with no command. All that is here goes when that execution does.

insert into noetl.resource values ('composition');

create table noetl.run (
    run_id bigint primary key references noetl.execution on delete cascade,
    pool text not null,  -- of its tasks
    version bigint not null default 0,  -- the fence: each applied drive raises it
    first_version bigint not null default 0,  -- a retry counts on from the run that it retries
    retry_of bigint unique,
    peek jsonb not null default '{}'
) with (fillfactor = 50);

create table noetl.run_node (
    run_id bigint not null references noetl.run on delete cascade,
    id integer not null,
    record jsonb not null,
    queue text generated always as (record ->> 'queue') stored,
    reads jsonb,  -- apart from the record, since no drive needs it
    execution_id bigint,  -- of its latest call
    primary key (run_id, id)
) with (fillfactor = 70);

create index run_node_queued on noetl.run_node (run_id, queue, id) where queue is not null;

create table noetl.run_signal (
    signal_id bigint generated always as identity primary key,
    run_id bigint not null references noetl.run on delete cascade,
    signal jsonb not null,
    execution_id bigint,  -- the call whose end it tells of
    due_at timestamptz not null default now(),
    notified_at timestamptz default now()  -- null: a timer that has not gone off
);

create index run_signal_due on noetl.run_signal (run_id, due_at, signal_id);
create index run_signal_timer on noetl.run_signal (due_at) where notified_at is null;
create index run_signal_notified on noetl.run_signal (notified_at) where notified_at is not null;

-- The calls in flight. A node has one at most, whatever an orchestrator asks for.
create table noetl.run_call (
    execution_id bigint primary key,
    run_id bigint not null references noetl.run on delete cascade,
    node integer not null,
    task integer not null,
    part text not null,
    number integer not null,
    first integer not null,
    stamp bigint not null,
    unique (run_id, node)
);

create table noetl.run_value (
    run_id bigint not null references noetl.run on delete cascade,
    task integer not null,
    part text not null,  -- a call's, or `listed` for an item that a page gave
    number integer not null,
    stamp bigint not null,
    value text not null,  -- JSON, exactly as the guest wrote it
    report jsonb,
    primary key (run_id, task, part, number)
);

-- The tasks and gates of a run. Once it has ended, what did not finish counts as skipped.
create function noetl.run_tasks(run bigint, has_ended boolean)
returns table (id integer, record jsonb, status text, execution_id bigint)
language sql stable as $$
    select id, record,
           case when record ->> 'status' in ('completed', 'failed') then record ->> 'status'
                when has_ended then 'skipped'
                else coalesce(record ->> 'status', 'pending') end,
           execution_id
    from noetl.run_node
    where run_id = run and record ->> 'kind' in ('task', 'health-gate')
$$;
