"""From Python to IR: the code of `python` steps, and the guest library, which is Python too."""
