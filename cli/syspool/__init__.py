"""The syspool command, the embedded stack and the public Python API."""
