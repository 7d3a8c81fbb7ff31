"""Settings of the interpreter that take a third off the time that a command needs to start.

They are for the `syspool` process alone. A program that imports the package keeps its own.
"""

import atexit
import gc
import sys


def start_quickly() -> None:
    # Imports make objects that all survive, and the cycle collector would walk them many times.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    do_without("httpx._main")  # its own command line, which loads click, rich and pygments


def do_without(module: str) -> None:
    """Make a library that merely tries to import `module` find it missing."""
    sys.modules.setdefault(module, None)  # type: ignore[arg-type]
