-- name: lock_path
select pg_advisory_xact_lock(hashtextextended('syspool.catalog ' || $1, 0));

-- name: latest
select catalog_id, version, content, digest, shipped, removed_at is not null as removed
from noetl.catalog left join noetl.module using (catalog_id)
where path = $1
order by version desc
limit 1;

-- name: add_version
with entry as (
    insert into noetl.catalog (path, version, kind, content, payload, meta, overrides, overridable)
    values ($1, $2, $12, $3, $4::jsonb, $4::jsonb -> 'metadata', $10, $11)
    returning catalog_id
)
insert into noetl.module (catalog_id, abi, digest, wasm, shipped, compiler, structure)
select catalog_id, $5, $6, $7, $8, $9, $13::json from entry
returning catalog_id;

-- name: compiled_by
select content from noetl.head join noetl.catalog using (catalog_id) join noetl.module using (catalog_id)
where compiler = $1;

-- name: note_compiler
update noetl.module set compiler = $2 where catalog_id = $1;

-- name: ships
select exists (select from noetl.catalog join noetl.module using (catalog_id) where path = $1 and shipped);

-- name: remove
with removed as (
    update noetl.catalog set removed_at = now() where path = $1 and removed_at is null returning 1
)
select count(*) from removed;

-- name: entry
select catalog_id, path, version, kind, content, layout, payload, meta, created_at, digest
from noetl.catalog left join noetl.module using (catalog_id)
where catalog_id = $1;

-- name: list
select catalog_id, path, version, kind, content, layout, payload, meta, created_at, digest
from noetl.catalog left join noetl.module using (catalog_id)
where ($1::text is null or kind = lower($1)) and ($2::text is null or path = $2)
  and ($3::text is null or starts_with(path, $3 || '/')) and removed_at is null
order by catalog_id desc;

-- name: heads
select head.*
from unnest($1::text[]) as wanted(path), lateral (
    select catalog_id, path, version, digest
    from noetl.catalog join noetl.module using (catalog_id)
    where path = wanted.path and removed_at is null
    order by version desc
    limit 1
) as head;

-- name: module
select digest, wasm from noetl.module where catalog_id = $1;

-- name: versions
select catalog_id, path, version, kind, digest, created_at, coalesce(shipped, false) as shipped,
       restored_from, overrides, left(meta ->> 'description', 200) as description
from noetl.catalog left join noetl.module using (catalog_id)
where ($1::text is null or path = $1) and ($2::text is null or starts_with(path, $2 || '/'))
  and removed_at is null and catalog_id > $4
  and (not $3 or catalog_id in (select catalog_id from noetl.head))
order by catalog_id
limit $5;

-- name: restorable
select catalog_id, digest, shipped, overrides
from noetl.catalog join noetl.module using (catalog_id)
where path = $1 and version = $2::bigint and removed_at is null;

-- name: restore
-- The copy of a shipped version is shipped too, so later releases replace it again.
with entry as (
    insert into noetl.catalog (path, version, kind, content, payload, meta, overrides, overridable)
    select path, $2, kind, content, payload, meta, overrides, overridable
    from noetl.catalog where catalog_id = $1
    returning catalog_id
)
insert into noetl.module (catalog_id, abi, digest, wasm, shipped, restored_from, structure)
select entry.catalog_id, abi, digest, wasm, shipped, old.version, structure
from entry, noetl.module join noetl.catalog as old using (catalog_id)
where old.catalog_id = $1
returning catalog_id;

-- name: last_released
-- The module that a release registered last, whatever has come after it.
select digest from noetl.catalog join noetl.module using (catalog_id)
where path = $1 and shipped and restored_from is null
order by version desc
limit 1;
