-- What each execution's guest was told. The content names its own format.

create table noetl.journal (
    execution_id bigint primary key references noetl.execution on delete cascade,
    content bytea not null,
    created_at timestamptz not null default now()
);

create index execution_of_entry on noetl.execution (catalog_id, execution_id);

-- For the list's filters that can be rare: nearly all executions complete, and a composition's
-- calls can far outnumber the executions that somebody started.
create index execution_not_completed on noetl.execution (status, execution_id)
    where status <> 'COMPLETED';
create index execution_top_level on noetl.execution (execution_id) where parent_execution_id is null;
