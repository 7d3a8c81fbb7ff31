-- name: put_plugin
insert into noetl.plugin_module (path, version, digest, media_type, bytes)
values ($1, $2, $3, $4, $5)
on conflict (path, version) do update
set digest = $3, media_type = $4, bytes = $5, created_at = now();

-- name: plugin
-- Without its bytes if the caller has them already.
select digest, media_type, case when digest is distinct from $3 then bytes end as bytes,
       (select name from noetl.tenant where starts_with(path, name || '/')) as tenant
from noetl.plugin_module where path = $1 and version = $2;

-- name: delete_plugin
delete from noetl.plugin_module where path = $1 and version = $2 returning true;

-- name: put_object
insert into noetl.object_store (object_key, digest, media_type, bytes)
values ($1, $2, $3, $4)
on conflict (object_key) do update
set digest = $2, media_type = $3, bytes = $4, created_at = now();

-- name: object
select digest, media_type, bytes from noetl.object_store where object_key = $1;

-- name: objects
select object_key as key, digest, octet_length(bytes) as bytes
from noetl.object_store
where object_key >= $1 and starts_with(object_key, $1) and object_key > $2
order by object_key
limit $3;

-- name: delete_object
delete from noetl.object_store where object_key = $1 returning true;

-- name: execution_path
select path from noetl.execution join noetl.catalog using (catalog_id)
where execution_id = $1 and ($2::text is null or tenant = $2);

-- name: put_result
insert into noetl.result_store (execution_id, name, scope, source_step, data, sha256)
select execution_id, $2, $3, $4, $5, $6 from noetl.execution where execution_id = $1 for key share
on conflict (execution_id, name) do update
set scope = $3, source_step = $4, data = $5, sha256 = $6
returning result_id, name, scope, octet_length(data) as bytes, sha256;

-- name: results
select result_id, name, scope, octet_length(data) as bytes, sha256
from noetl.result_store where execution_id = $1 order by result_id;

-- name: result
select data from noetl.result_store where execution_id = $1 and (name = $2 or result_id = $3);
