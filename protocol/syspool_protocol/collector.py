"""Settings of Python's cycle collector for a long-running process."""

import gc


def spare_the_collector() -> None:
    """Call this once the imports are done.

    A batch makes thousands of short-lived objects, and each collection that they trigger would
    otherwise walk everything that was imported.
    """
    gc.freeze()
    gc.set_threshold(20_000)
