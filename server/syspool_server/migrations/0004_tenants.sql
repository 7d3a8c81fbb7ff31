-- Tenants, their overrides of system playbooks, and their turns on a pool.

-- A namespace is a tenant's from its first token on.
create table noetl.tenant (
    name text primary key,
    created_at timestamptz not null default now()
);

alter table noetl.catalog
    add overrides text,  -- the system playbook that this one asks to replace
    add overridable boolean not null default false,
    add removed_at timestamptz;  -- the row stays, since executions refer to it

create index catalog_overriding on noetl.catalog (overrides, split_part(path, '/', 1))
    where overrides is not null and removed_at is null;

alter table noetl.module add compiler text;  -- its fingerprint, for a shipped playbook

-- The version that a path means now.
create view noetl.head as
select catalog_id, path, overrides, overridable
from noetl.catalog
where removed_at is null and not exists (
    select from noetl.catalog as later where later.path = catalog.path and later.version > catalog.version
);

-- Every version, with its owner. `overrides` holds only while the system playbook allows it.
create view noetl.entry as
select catalog_id, path, version, digest, kind, overridable, removed_at,
       (select name from noetl.tenant
        where name = split_part(path, '/', 1) and name <> path) as tenant,
       (select target.path from noetl.head as target
        where target.path = catalog.overrides and target.overridable) as overrides
from noetl.catalog left join noetl.module using (catalog_id);

-- What a tenant gets for a system playbook: its newest override if it may have one, else that.
create function noetl.catalog_id_for(system_path text, tenant text) returns bigint
language sql stable as $$
    select coalesce((
        select max(own.catalog_id) from noetl.head as own
        where shipped.overridable and own.overrides = system_path
          and split_part(own.path, '/', 1) = tenant
    ), shipped.catalog_id)
    from noetl.head as shipped
    where shipped.path = system_path
$$;

alter table noetl.execution
    add tenant text,  -- who started it, or else who owns its code
    add started_by text not null default 'operator';

create index execution_of_tenant on noetl.execution (tenant, execution_id) where tenant is not null;
create index execution_unfinished on noetl.execution (coalesce(tenant, '')) where status = 'RUNNING';

alter table noetl.command
    add tenant text,
    add namespace text not null default '',  -- whose share of the pool it counts against
    add most_at_once integer,  -- that share, as the last worker to claim it knew it
    add deferred boolean not null default false;  -- pending until the share has room

create index command_deferred on noetl.command (pool, namespace, execution_id) where deferred;
