-- name: lock
select version from noetl.config_version for update;

-- name: page
-- A page ends after $7 entries or about $8 bytes. One entry more is fetched, without its value, to
-- show whether another page follows. It is one statement, so the version is that of the entries.
with matching as (
    select workspace, type, key, value, version, size
    from noetl.config
    where (workspace = $1 or ($1 is null and not starts_with(workspace, '_')))
      and (type = $2 or $2 is null) and (key = $3 or $3 is null)
      and (workspace, type, key) > ($4, $5, $6)
    order by workspace, type, key
    limit $7 + 1
), measured as (
    select *, row_number() over earlier <= $7 and sum(size) over earlier - size < $8 as fits
    from matching
    window earlier as (order by workspace, type, key)
)
select store.version as store_version, workspace, type, key, measured.version, fits,
       case when fits then value end as value
from noetl.config_version as store left join measured on true
order by workspace, type, key;

-- name: put
insert into noetl.config as config (workspace, version, type, key, value)
select $1, $2, type, key, value::json
from unnest($4::text[], $5::text[], $6::text[]) as given (type, key, value)
on conflict (workspace, type, key) do update
set value = excluded.value, version = excluded.version
where $3 and config.value::text <> excluded.value::text
returning type;

-- name: types
select distinct type from noetl.config where workspace = $1;

-- name: copy
insert into noetl.config as config (workspace, version, type, key, value)
select $1, $2, type, key, value from noetl.config where workspace = $4 and type = any($5)
on conflict (workspace, type, key) do update
set value = excluded.value, version = excluded.version
where $3 and config.value::text <> excluded.value::text
returning type;

-- name: delete
delete from noetl.config
where workspace = $1 and (type, key) in (select * from unnest($2::text[], $3::text[]))
returning type;

-- name: set_version
update noetl.config_version set version = $1;

-- name: owe_notice
insert into noetl.config_notice (version, workspace, types) values ($1, $2, $3);

-- name: any_notice
select exists (select from noetl.config_notice);

-- name: lock_notices
select pg_try_advisory_xact_lock('noetl.config_notice'::regclass::oid::bigint);

-- name: take_notices
with taken as (
    delete from noetl.config_notice
    where version in (select version from noetl.config_notice order by version limit 500)
    returning version, workspace, types
)
select * from taken order by version;
