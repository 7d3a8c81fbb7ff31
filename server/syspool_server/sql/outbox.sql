-- Where rows are found by id, `status || ''` hides the condition from the planner. With stale
-- statistics it would take a partial index for empty, and read all of it.

-- name: claim
select walk_from, claimed, rows_json from noetl.outbox_claim($1, $2, $3, $4, $5, $6);

-- name: pending_count
select noetl.outbox_pending($1);

-- name: mark_published
-- Whoever holds the lease by now, the row has reached the stream.
update noetl.outbox
set status = 'PUBLISHED', published_at = now(), updated_at = now(), lease = null
where outbox_id = any($1::bigint[]) and status <> 'PUBLISHED';

-- name: mark_failed
update noetl.outbox
set status = $2, last_error = $3, available_at = now() + $4::interval,
    lease = null, locked_at = null, updated_at = now()
where outbox_id = $1 and status not in ('PUBLISHED', 'PARKED')
  and ($5::text is null or lease = $5);

-- name: release
with released as (
    update noetl.outbox
    set status = 'PENDING', attempts = greatest(attempts, 1) - 1,
        lease = null, locked_at = null, updated_at = now()
    where outbox_id = any($1::bigint[]) and status || '' = 'IN_FLIGHT'
      and ($2::text is null or lease = $2)
    returning 1
)
select count(*) from released;

-- name: list_parked
select outbox_id, event_id, execution_id, left(subject, 2000) as subject, attempts, last_error,
       updated_at as parked_at
from noetl.outbox
where status = 'PARKED' and outbox_id > $1
  and ($3::text is null
       or $3 = (select tenant from noetl.execution where execution_id = outbox.execution_id))
order by outbox_id
limit $2;

-- name: retry_parked
with retried as (
    update noetl.outbox
    set status = 'PENDING', attempts = 0, available_at = now(), updated_at = now()
    where outbox_id = any($1::bigint[]) and status || '' = 'PARKED'
      and ($2::text is null
           or $2 = (select tenant from noetl.execution where execution_id = outbox.execution_id))
    returning 1
)
select count(*) from retried;

-- name: fold_tally
-- Writes nothing once a single entry is left.
with folded as (
    delete from noetl.outbox_tally
    where (select count(*) from noetl.outbox_tally) > 1
      and (select pg_try_advisory_xact_lock(hashtextextended('syspool.outbox_tally', 0)))
    returning change, parked, published
)
insert into noetl.outbox_tally
select sum(change), sum(parked), sum(published) from folded having count(*) > 0;

-- name: queueing_events
-- The first half of a statement, so that the server's own events go with the change they tell of.
-- $1 is a JSON array of [subject, event], still without ids and times.
with numbered as materialized (
    select pair ->> 0 as subject, pair -> 1 as event, place, noetl.snowflake_id() as event_id,
           (pair -> 1 -> 'execution_id')::bigint as execution_id
    from jsonb_array_elements($1::jsonb) with ordinality as pairs(pair, place)
), inserted as (
    insert into noetl.outbox (execution_id, event_id, subject, payload_codec, created_at, payload)
    select execution_id, event_id, subject, 'json', statement_timestamp(),
           event || jsonb_build_object('event_id', event_id, 'created_at', statement_timestamp())
    from numbered
), queued as (
    select execution_id, event_ids, event_ids[cardinality(event_ids)] as last_event_id
    from (select execution_id, array_agg(event_id order by place) as event_ids
          from numbered group by execution_id) as gathered
)

-- name: and_nothing_else
select event_ids from queued;
