"""Compiles a YAML playbook to a WebAssembly module."""
