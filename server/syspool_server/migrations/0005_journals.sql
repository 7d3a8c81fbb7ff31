-- What each execution's guest was told. The content names its own format.

create table noetl.journal (
    execution_id bigint primary key references noetl.execution on delete cascade,
    content bytea not null,
    created_at timestamptz not null default now()
);

create index execution_of_entry on noetl.execution (catalog_id, execution_id);
