-- Tenants' API tokens. A token is 256 random bits, so a plain hash leaves nothing to guess.

create table noetl.token (
    token_id bigint primary key default noetl.snowflake_id(),
    tenant text not null references noetl.tenant,
    sha256 bytea not null unique,
    roles text[] not null,
    label text,
    created_at timestamptz not null default now(),
    revoked_at timestamptz
);
