-- The outbox. Applications insert into it, and operators edit it, with plain SQL. So whether a row
-- may be claimed follows from the rows alone, and only triggers keep anything beside them.

create table noetl.outbox (
    outbox_id bigserial primary key,
    execution_id bigint,
    event_id bigint not null,
    subject text,
    payload jsonb not null,
    payload_bytes bytea,
    payload_codec text not null default 'arrow-feather',
    status text not null default 'PENDING'
        check (status in ('PENDING', 'IN_FLIGHT', 'PUBLISHED', 'FAILED', 'PARKED')),
    attempts integer not null default 0,
    last_error text,
    lease text,
    available_at timestamptz not null default now(),
    locked_at timestamptz,
    published_at timestamptz,
    created_at timestamptz not null default now(),
    updated_at timestamptz not null default now(),
    unique (execution_id, event_id)
) with (
    -- Every row is updated twice. With room on its own page, the WAL need not repeat its payload.
    fillfactor = 50,
    -- Every claim steps over the dead entries at the front of the indexes below. By default they
    -- would pile up in proportion to the published rows.
    autovacuum_vacuum_scale_factor = 0,
    autovacuum_vacuum_threshold = 50000,
    vacuum_index_cleanup = on
);

-- A row is open until it is published or parked.
create index outbox_open on noetl.outbox (outbox_id)
    where status in ('PENDING', 'FAILED', 'IN_FLIGHT');
create index outbox_open_by_execution on noetl.outbox (execution_id, outbox_id)
    where status in ('PENDING', 'FAILED', 'IN_FLIGHT') and execution_id is not null;
create index outbox_waiting on noetl.outbox (available_at)
    where status in ('PENDING', 'FAILED');
create index outbox_waiting_unordered on noetl.outbox (available_at)
    where status in ('PENDING', 'FAILED') and execution_id is null;
create index outbox_leased on noetl.outbox (coalesce(locked_at, '-infinity'))
    where status = 'IN_FLIGHT';
create index outbox_parked on noetl.outbox (outbox_id)
    where status = 'PARKED';

-- Each column is read as its sum. Writers only append, so they never wait for each other; the
-- server folds the entries into one.
create table noetl.outbox_tally (
    change bigint not null,  -- in the number of PENDING and FAILED rows
    parked bigint not null default 0,  -- the same for PARKED rows
    published bigint not null default 0  -- rows that became PUBLISHED. Deleting them takes none back
);

-- `security definer`, so that an application needs rights on the outbox alone.
create function noetl.outbox_changed() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    entered bigint := 0;
    departed bigint := 0;
    parked bigint := 0;
    unparked bigint := 0;
    published bigint := 0;
    published_before bigint := 0;
begin
    if tg_op = 'TRUNCATE' then
        truncate noetl.outbox_tally;
        return null;
    end if;
    if tg_op <> 'DELETE' then
        select count(*) filter (where status in ('PENDING', 'FAILED')),
               count(*) filter (where status = 'PARKED'),
               count(*) filter (where status = 'PUBLISHED' and tg_op = 'UPDATE')
        into entered, parked, published from new_rows;
    end if;
    if tg_op <> 'INSERT' then
        select count(*) filter (where status in ('PENDING', 'FAILED')),
               count(*) filter (where status = 'PARKED'),
               count(*) filter (where status = 'PUBLISHED')
        into departed, unparked, published_before from old_rows;
    end if;
    published := greatest(published - published_before, 0);
    if entered <> departed or parked <> unparked or published > 0 then
        insert into noetl.outbox_tally values (entered - departed, parked - unparked, published);
    end if;
    if entered > 0 or parked > 0 then
        perform pg_notify('syspool', 'outbox');
    end if;
    return null;
end $$;

create trigger inserted after insert on noetl.outbox
    referencing new table as new_rows for each statement execute function noetl.outbox_changed();
create trigger updated after update on noetl.outbox
    referencing old table as old_rows new table as new_rows
    for each statement execute function noetl.outbox_changed();
create trigger deleted after delete on noetl.outbox
    referencing old table as old_rows for each statement execute function noetl.outbox_changed();
create trigger truncated after truncate on noetl.outbox
    for each statement execute function noetl.outbox_changed();

-- Ready: neither backing off nor under a live lease.
create function noetl.outbox_ready(
    status text, available_at timestamptz, locked_at timestamptz, lease_time interval
) returns boolean language sql stable as $$
    select case
        when status in ('PENDING', 'FAILED') then available_at <= now()
        when status = 'IN_FLIGHT' then coalesce(locked_at, '-infinity') <= now() - lease_time
        else false
    end
$$;

-- The open rows of one execution, up to the first that is not ready. In the functions below,
-- `busy` lists rows that another transaction has locked, and they count as not ready.
create function noetl.outbox_front(
    execution bigint, wanted integer, lease_time interval, busy bigint[]
) returns bigint[] language plpgsql stable as $$
declare
    entry record;
    ids bigint[] := '{}';
begin
    for entry in
        select outbox_id, noetl.outbox_ready(status, available_at, locked_at, lease_time) as ready
        from noetl.outbox
        -- With `=`, the planner could also get this order by filtering all open rows.
        where execution_id between execution and execution
          and status in ('PENDING', 'FAILED', 'IN_FLIGHT')
        order by execution_id, outbox_id
        limit wanted
    loop
        exit when not entry.ready or entry.outbox_id = any(busy);
        ids := ids || entry.outbox_id;
    end loop;
    return ids;
end $$;

-- Hop from execution to execution, at one index probe each however many rows they have. A call
-- makes a bounded number of hops and the next resumes at `walk_from`, so all get their turn.
create function noetl.outbox_walk(
    wanted integer, lease_time interval, busy bigint[], inout walk_from bigint, out ids bigint[]
) language plpgsql stable as $$
declare
    lowest constant bigint := -9223372036854775808;
    highest constant bigint := 9223372036854775807;
    head record;
    first_seen bigint;
begin
    ids := '{}';
    for hop in 1..1000 loop
        select execution_id,
               noetl.outbox_ready(status, available_at, locked_at, lease_time) as ready
        into head
        from noetl.outbox
        where execution_id >= walk_from and status in ('PENDING', 'FAILED', 'IN_FLIGHT')
        order by execution_id, outbox_id
        limit 1;
        if not found then
            exit when walk_from = lowest;
            walk_from := lowest;
            continue;
        end if;
        exit when head.execution_id = first_seen;
        first_seen := coalesce(first_seen, head.execution_id);
        walk_from := case head.execution_id when highest then lowest else head.execution_id + 1 end;
        if head.ready then
            ids := ids || noetl.outbox_front(head.execution_id, wanted, lease_time, busy);
            exit when cardinality(ids) >= wanted;
        end if;
    end loop;
end $$;

-- What a walk would reach late or never: rows that have just become ready, expired leases, and
-- rows without an execution.
create function noetl.outbox_strays(wanted integer, lease_time interval, busy bigint[])
returns bigint[] language plpgsql stable as $$
declare
    stray record;
    ids bigint[] := '{}';
begin
    for stray in
        select distinct execution_id, case when execution_id is null then outbox_id end as outbox_id
        from (
            (select execution_id, outbox_id from noetl.outbox
             where status in ('PENDING', 'FAILED') and available_at <= now()
             order by available_at desc limit 100)
            union all
            (select execution_id, outbox_id from noetl.outbox
             where status = 'IN_FLIGHT' and coalesce(locked_at, '-infinity') <= now() - lease_time
             order by coalesce(locked_at, '-infinity') limit wanted)
            union all
            (select execution_id, outbox_id from noetl.outbox
             where status in ('PENDING', 'FAILED') and execution_id is null and available_at <= now()
             order by available_at limit wanted)
        ) as ready
    loop
        if stray.execution_id is not null then
            ids := ids || noetl.outbox_front(stray.execution_id, wanted, lease_time, busy);
        elsif stray.outbox_id <> all(busy) then
            ids := ids || stray.outbox_id;
        end if;
        exit when cardinality(ids) >= wanted;
    end loop;
    return ids;
end $$;

-- Choose up to `wanted` rows, in order. A row can be chosen if it is ready, and so is every
-- earlier open row of its execution. Each list of such rows may be cut short at any point.
--
-- The holder of the lease `behind` may read ahead: its own rows do not hold the next ones back. That
-- only saves time, so it gets the very next rows or none.
create function noetl.outbox_choose(
    wanted integer, lease_time interval, busy bigint[], behind text,
    inout walk_from bigint, out ids bigint[]
) language plpgsql stable as $$
declare
    widest constant integer := 2000;  -- beyond this, a walk costs less
    span integer;
    seen integer;
    walked bigint[];
    all_ready boolean;
begin
    -- The oldest open rows include all their own predecessors. Usually none of them is held up.
    select coalesce(array_agg(outbox_id order by outbox_id), '{}'),
           bool_and(noetl.outbox_ready(status, available_at, locked_at, lease_time)) is not false
    into ids, all_ready
    from (
        select outbox_id, status, available_at, locked_at from noetl.outbox
        where status in ('PENDING', 'FAILED', 'IN_FLIGHT')
          and (status = 'IN_FLIGHT' and lease = behind) is not true
        order by outbox_id
        limit wanted
    ) as oldest;
    if all_ready and busy = '{}' then
        return;
    elsif behind is not null then
        ids := '{}';
        return;
    end if;

    -- Otherwise a few more of them nearly always yield enough.
    foreach span in array array[2 * wanted, widest] loop
        select coalesce(array_agg(outbox_id order by outbox_id) filter (where clear), '{}'), count(*)
        into ids, seen
        from (
            select outbox_id,
                   case when execution_id is null then ready
                        else bool_and(ready) over (partition by execution_id order by outbox_id)
                   end as clear
            from (
                select outbox_id, execution_id,
                       noetl.outbox_ready(status, available_at, locked_at, lease_time)
                           and outbox_id not in (select unnest(busy)) as ready
                from noetl.outbox
                where status in ('PENDING', 'FAILED', 'IN_FLIGHT')
                order by outbox_id
                limit span
            ) as oldest
        ) as judged;
        if seen < span or cardinality(ids) >= wanted then
            ids := ids[1:wanted];
            return;
        end if;
        exit when span >= widest;
    end loop;

    -- They are mostly blocked, and there is no telling how many more are: look behind them.
    select walk.walk_from, walk.ids into walk_from, walked
    from noetl.outbox_walk(wanted, lease_time, busy, walk_from) as walk;
    ids := array(
        select distinct id
        from unnest(ids || walked || noetl.outbox_strays(wanted, lease_time, busy)) as id
        order by id limit wanted
    );
end $$;

-- Lease rows and return the JSON of each, at most `max_bytes` in all. Finding none writes nothing.
--
-- The settings leave the planner only the ordered index scans, whatever its statistics say:
-- those of a queue are always out of date.
create function noetl.outbox_claim(
    wanted integer, lease_time interval, lease_id text, max_bytes integer,
    inout walk_from bigint, behind text default null, out claimed integer, out rows_json text[]
) language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
set enable_incremental_sort = off set jit = off set plan_cache_mode = force_generic_plan as $$
declare
    chosen bigint[];
    locked bigint[];
    busy bigint[] := '{}';
    entry record;
    rendered text;
    taken bigint[] := '{}';
    oversized bigint[] := '{}';
    bytes bigint := 2;
begin
    -- Two claims that chose at the same time could split an execution between them.
    perform pg_advisory_xact_lock(hashtextextended('syspool.outbox_claim', 0));

    -- A row that cannot be locked holds back the later rows of its execution, so choose again.
    for round in 1..8 loop
        select choice.walk_from, choice.ids into walk_from, chosen
        from noetl.outbox_choose(wanted, lease_time, busy, behind, walk_from) as choice;
        locked := array(
            select outbox_id from noetl.outbox
            where outbox_id = any(chosen)
              and noetl.outbox_ready(status, available_at, locked_at, lease_time)
            for no key update skip locked
        );
        exit when cardinality(locked) = cardinality(chosen);
        busy := busy || array(select unnest(chosen) except select unnest(locked));
        chosen := '{}';
    end loop;

    -- Row by row, so that no payload beyond the bound is read.
    rows_json := '{}';
    begin
        for entry in
            select outbox_id, event_id, execution_id, subject, payload, payload_codec, attempts
            from noetl.outbox where outbox_id = any(chosen) order by outbox_id
        loop
            rendered := concat(
                '{"outbox_id":', entry.outbox_id,
                ',"event_id":', entry.event_id,
                ',"execution_id":', coalesce(entry.execution_id::text, 'null'),
                ',"subject":', coalesce(to_json(entry.subject), 'null'),
                ',"payload":', entry.payload,
                ',"payload_codec":', to_json(entry.payload_codec),
                ',"attempts":', entry.attempts + 1::bigint, '}'
            );
            if octet_length(rendered) + 3 > max_bytes then
                oversized := oversized || entry.outbox_id;
                exit when cardinality(oversized) >= 8;
            else
                bytes := bytes + octet_length(rendered) + 1;
                exit when bytes > max_bytes;
                rows_json := rows_json || rendered;
                taken := taken || entry.outbox_id;
            end if;
        end loop;
    exception when program_limit_exceeded then
        oversized := oversized || entry.outbox_id;  -- more than the 1 GB that a text can hold
    end;

    if oversized <> '{}' then
        update noetl.outbox
        set status = 'PARKED', lease = null, locked_at = null, updated_at = now(),
            last_error = format('too large: a claim carries at most %s bytes', max_bytes)
        where outbox_id = any(oversized);
    end if;
    if taken <> '{}' then
        update noetl.outbox
        set status = 'IN_FLIGHT', lease = lease_id, locked_at = now(), updated_at = now(),
            attempts = least(attempts, 2147483646) + 1
        where outbox_id = any(taken);
    end if;
    claimed := cardinality(taken);
end $$;

-- The exact number of ready rows. A few are counted; many are read off the tally.
create function noetl.outbox_pending(lease_time interval) returns bigint language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set enable_sort = off
set jit = off set plan_cache_mode = force_generic_plan as $$
declare
    few constant integer := 1000;
    waiting bigint;
begin
    select count(*) into waiting from (
        select from noetl.outbox
        where status in ('PENDING', 'FAILED') and available_at <= now()
        order by available_at desc limit few
    ) as ready;
    if waiting = few then
        waiting := (select sum(change) from noetl.outbox_tally) - (
            select count(*) from (
                select from noetl.outbox
                where status in ('PENDING', 'FAILED') and available_at > now()
                order by available_at
            ) as backing_off
        );
    end if;
    return greatest(waiting, 0) + (
        select count(*) from (
            select from noetl.outbox
            where status = 'IN_FLIGHT' and coalesce(locked_at, '-infinity') <= now() - lease_time
            order by coalesce(locked_at, '-infinity')
        ) as expired
    );
end $$;
