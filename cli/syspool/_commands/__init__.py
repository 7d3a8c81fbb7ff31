"""Families of commands, such as `syspool outbox ...`. Each imports what it needs when it runs."""
