"""From IR to a WebAssembly module. Nothing in here knows what a playbook is."""
