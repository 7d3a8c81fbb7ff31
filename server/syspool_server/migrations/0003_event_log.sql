-- The event log, and the one definition of an event that it accepts.

create table noetl.event (
    execution_id bigint not null,
    event_id bigint not null,
    catalog_id bigint not null default 0,  -- 0 for an application's own event
    parent_event_id bigint,
    parent_execution_id bigint,
    command_id bigint,
    event_type text,
    node_id text,
    node_name text,
    node_type text,
    status text,
    duration double precision,
    context jsonb,
    result jsonb,
    meta jsonb,
    error text,
    stack_trace text,
    worker_id text,
    tenant_id text not null default 'default',
    organization_id text not null default 'default',
    created_at timestamp not null default (now() at time zone 'UTC'),
    primary key (execution_id, event_id)
);

create table noetl.event_set_aside (
    set_aside_id bigserial primary key,
    fingerprint bytea not null unique,  -- of origin and body, so that a redelivery adds nothing
    stream_seq bigint,
    subject text,
    reason text not null,
    body bytea not null,
    created_at timestamptz not null default now()
);

-- One row. The count only grows: messages may be waiting in any shard that ever existed.
create table noetl.projector (shard_count integer not null);
insert into noetl.projector values (1);

create function noetl.refuse(reason text) returns jsonb language plpgsql stable as $$
begin
    raise data_exception using message = reason;
end $$;

create function noetl.event_text(value jsonb) returns text language sql stable as $$
    select case when jsonb_typeof(value) in ('object', 'array')
        then noetl.refuse('must be a string') else value
    end #>> '{}'
$$;

create function noetl.event_object(value jsonb) returns jsonb language sql stable as $$
    select case when jsonb_typeof(value) <> 'object'
        then noetl.refuse('must be an object') else value
    end
$$;

create function noetl.event_result(value jsonb) returns jsonb language sql stable as $$
    select case
        when value is null then null
        when jsonb_typeof(value) <> 'object' then noetl.refuse('must be an object')
        when jsonb_typeof(value -> 'status') = 'string'
            and value - array['status', 'context', 'reference'] = '{}'
            and coalesce(jsonb_typeof(value -> 'context'), 'null') in ('object', 'null')
            and coalesce(jsonb_typeof(value -> 'reference'), 'null') in ('object', 'null')
            then value
        else noetl.refuse(
            'must hold a string `status`, and at most the objects `context` and `reference` besides'
        )
    end
$$;

-- ISO 8601, or a count since 1970 whose size tells its unit. No offset means the session's UTC.
create function noetl.parse_time(value text) returns timestamptz language sql stable as $$
    select case
        when value = '' then null
        when value like '____-__-__%' then value::timestamptz
        when value ~ '^[0-9]{8}T[0-9]{4}' then value::timestamptz
        when value ~ '^-?[0-9]+(\.[0-9]+)?$' then to_timestamp(value::float8 / case
            when value::float8 > 2e16 then 1e9
            when value::float8 > 2e13 then 1e6
            when value::float8 > 2e10 then 1e3
            else 1
        end)
        else (noetl.refuse('must be a time such as 2026-05-04T08:15:30Z') #>> '{}')::timestamptz
    end
$$;

-- Postgres can store later and earlier times, but clients' libraries cannot read them back.
create function noetl.event_time(value text) returns timestamptz language plpgsql stable strict as $$
declare
    moment constant timestamptz := noetl.parse_time(replace(value, ',', '.'));
begin
    if moment < '0001-01-01Z' or moment >= '10000-01-01Z' then
        perform noetl.refuse('must be a time in the years 1 to 9999');
    end if;
    return moment;
end $$;

-- For fields that NoETL does not read, and that therefore must not make an event bad.
create function noetl.id_if_any(value text) returns bigint language sql immutable as $$
    select case
        when length(value) not between 1 and 19 or translate(value, '0123456789', '') <> '' then null
        when value::numeric <= 9223372036854775807 then value::bigint
    end
$$;

-- The rows for a JSON array of events. A bad event raises a data exception.
create function noetl.event_rows(events jsonb) returns setof noetl.event language sql stable as $$
    select
        coalesce(e.execution_id, 0),
        coalesce(e.event_id, noetl.refuse('is required')::bigint),
        case
            when coalesce(e.catalog_id, 0) = 0 then 0
            when (select true from noetl.catalog where catalog_id = e.catalog_id) then e.catalog_id
            else noetl.refuse('is not in the catalog')::bigint
        end,
        e.parent_event_id,
        noetl.id_if_any(e.parent_execution_id),
        noetl.id_if_any(e.command_id),
        noetl.event_text(e.event_type),
        noetl.event_text(e.node_id),
        noetl.event_text(e.node_name),
        noetl.event_text(e.node_type),
        noetl.event_text(e.status),
        case when e.duration in ('NaN', 'Infinity', '-Infinity')
            then noetl.refuse('must be a finite number')::float8 else e.duration
        end,
        noetl.event_object(e.context),
        noetl.event_result(e.result),
        noetl.event_object(e.meta),
        noetl.event_text(e.error),
        noetl.event_text(e.stack_trace),
        e.worker_id,
        coalesce(noetl.event_text(e.tenant_id), 'default'),
        coalesce(noetl.event_text(e.organization_id), 'default'),
        coalesce(noetl.event_time(e.timestamp), noetl.event_time(e.created_at), now())
            at time zone 'UTC'
    from jsonb_to_recordset(events) as e(
        execution_id bigint, event_id bigint, catalog_id bigint, parent_event_id bigint,
        parent_execution_id text, command_id text, event_type jsonb, node_id jsonb,
        node_name jsonb, node_type jsonb, status jsonb, duration float8, context jsonb,
        result jsonb, meta jsonb, error jsonb, stack_trace jsonb, worker_id text,
        tenant_id jsonb, organization_id jsonb, "timestamp" text, created_at text
    )
$$;

-- Why one event, given as bytes, cannot be stored. Null if it can.
create function noetl.event_fault(event bytea) returns text language plpgsql stable as $$
declare
    detail text;
begin
    perform checked from noetl.event_rows(
        concat('{"events":[', convert_from(event, 'UTF8'), ']}')::jsonb -> 'events'
    ) as checked;
    return null;
exception when data_exception or program_limit_exceeded then
    get stacked diagnostics detail = pg_exception_detail;
    return left(concat_ws(': ', sqlerrm, nullif(detail, '')), 300);
end $$;
