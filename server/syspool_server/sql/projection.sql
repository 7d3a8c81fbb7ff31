-- name: project
-- $1 is a request's body. If its outline is not the expected one, nothing is stored and no row
-- comes back. Sorting keeps overlapping batches from deadlocking.
with parsed as materialized (
    select convert_from($1, 'UTF8')::jsonb as body
), request as materialized (
    select body -> 'events' as events, body -> 'set_aside' = 'true' as set_aside
    from parsed
    where jsonb_typeof(body -> 'events') = 'array' and body -> 'events' <> '[]'
      and coalesce(jsonb_typeof(body -> 'set_aside'), 'boolean') = 'boolean'
      and coalesce(jsonb_typeof(body -> 'origins'), 'array') = 'array'
), inserted as (
    insert into noetl.event
    select (event).* from (
        select event, row_number() over () as place from request, noetl.event_rows(events) as event
    ) as sent
    order by (event).execution_id, (event).event_id, place
    on conflict do nothing
    returning 1
)
select jsonb_array_length(events) as sent, (select count(*) from inserted) as projected, set_aside
from request;

-- name: faults
select noetl.event_fault(event)
from unnest($1::bytea[]) with ordinality as sent(event, place)
order by place;

-- name: set_aside
insert into noetl.event_set_aside (fingerprint, stream_seq, subject, reason, body)
select sha256(convert_to(jsonb_build_array(stream_seq, subject)::text, 'UTF8') || body),
       stream_seq, subject, reason, body
from unnest($1::bigint[], $2::text[], $3::text[], $4::bytea[])
    as bad(stream_seq, subject, reason, body)
on conflict do nothing;

-- name: list_set_aside
select set_aside_id, stream_seq, subject, reason, substring(body for 2000) as body, created_at
from noetl.event_set_aside
where set_aside_id > $1
order by set_aside_id
limit $2;

-- name: shard_count
select shard_count from noetl.projector;

-- name: raise_shard_count
update noetl.projector set shard_count = $1 where shard_count < $1;
