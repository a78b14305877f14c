"""A pause in garbage collection, which takes most of the time among millions of new terms."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """Unlike Pyomo's `PauseGC`, it lets threads leave in any order: whoever paused, resumes."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
