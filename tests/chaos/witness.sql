-- Triggers that note each write which a lease or a final state should have prevented. They change
-- nothing. Without them, an overwrite that was itself overwritten would leave no trace.

create schema witness;
create table witness.overwrite (what text not null);

create function witness.note() returns trigger language plpgsql as $$
begin
    insert into witness.overwrite
    values (format('%s, in execution %s', tg_argv[0], old.execution_id));
    return null;
end $$;

create trigger unpublished after update on noetl.outbox for each row
when (old.status = 'PUBLISHED' and new.status <> 'PUBLISHED')
execute function witness.note('a published row was reopened');

create trigger leased_twice after update on noetl.outbox for each row
when (old.status = 'IN_FLIGHT' and new.status = 'IN_FLIGHT' and old.lease <> new.lease
      and new.locked_at < old.locked_at + interval '{outbox_lease} seconds')
execute function witness.note('a row was claimed during another lease');

create trigger claimed_twice after update on noetl.command for each row
when (old.claim_id <> new.claim_id and old.lease_expires_at > clock_timestamp())
execute function witness.note('a command was claimed during another lease');

create trigger ended_twice after update on noetl.execution for each row
when (old.status <> 'RUNNING' and (old.status, old.result::text, old.error, old.end_time)
      is distinct from (new.status, new.result::text, new.error, new.end_time))
execute function witness.note('a final state was changed');
