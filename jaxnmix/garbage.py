"""Pauses in Python's search for garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """For imports and tracing, which make many objects that last. Searching them again and again
    for garbage takes a tenth of a short fit's time."""
    # Only a caller that will turn it on again may turn it off, since threads overlap here.
    if was_on := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
