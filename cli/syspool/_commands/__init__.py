"""The command line: each module declares some commands, with their arguments and their help.

What a command does is in a module of `syspool` itself, imported only when the command runs. That
keeps `--help` and completion quick, and the server's database driver out of a worker's process.
"""
