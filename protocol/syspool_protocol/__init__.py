"""What the compiler, the server and the worker agree on.

`abi` and `effects` are the contract between a module and its host, `manifest` is what a module
says about itself, `wire` and `subjects` are the contract between server and worker, and
`outbox_wire` is that between the server and the system playbooks.
"""
