-- OAuth2 tokens, sealed by the workers with a key that the server does not have.
create table noetl.credential (
    credential_id text primary key,
    revision bigint not null default 0,
    sealed text,
    holder text,              -- who is at the provider, so that a refresh token is spent once
    held_until timestamptz,
    due_at timestamptz        -- when system/credential_rotate is to look at it
);

create function noetl.credentials_due() returns boolean language sql stable
as $$ select exists (select from noetl.credential where due_at <= now()) $$;
