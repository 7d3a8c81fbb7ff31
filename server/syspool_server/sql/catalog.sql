-- name: lock_path
select pg_advisory_xact_lock(hashtextextended('syspool.catalog ' || $1, 0));

-- name: latest
select catalog_id, version, content, digest, shipped
from noetl.catalog left join noetl.module using (catalog_id)
where path = $1
order by version desc
limit 1;

-- name: add_version
with entry as (
    insert into noetl.catalog (path, version, kind, content, payload, meta)
    values ($1, $2, 'playbook', $3, $4::jsonb, $4::jsonb -> 'metadata')
    returning catalog_id
)
insert into noetl.module (catalog_id, abi, digest, wasm, shipped)
select catalog_id, $5, $6, $7, $8 from entry
returning catalog_id;

-- name: resolve
-- By id if one is given, else by path: that version, or the latest.
select catalog_id, path, version, digest
from (
    select catalog_id, path, version from noetl.catalog where catalog_id = $1
    union all
    (select catalog_id, path, version from noetl.catalog
     where $1 is null and path = $2 and ($3::bigint is null or version = $3)
     order by version desc limit 1)
) as entry left join noetl.module using (catalog_id);

-- name: entry
select catalog_id, path, version, kind, content, layout, payload, meta, created_at, digest
from noetl.catalog left join noetl.module using (catalog_id)
where catalog_id = $1;

-- name: list
select catalog_id, path, version, kind, content, layout, payload, meta, created_at, digest
from noetl.catalog left join noetl.module using (catalog_id)
where ($1::text is null or kind = lower($1)) and ($2::text is null or path = $2)
order by catalog_id desc;

-- name: heads
select head.*
from unnest($1::text[]) as wanted(path), lateral (
    select catalog_id, path, version, digest
    from noetl.catalog join noetl.module using (catalog_id)
    where path = wanted.path
    order by version desc
    limit 1
) as head;

-- name: module
select digest, wasm from noetl.module where catalog_id = $1;
