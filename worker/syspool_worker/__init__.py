"""The worker: runs compiled playbooks in a capability-scoped wasmtime host."""
