"""Pauses in Python's search for garbage."""

import gc
import sys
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


@contextmanager
def importing_for_good() -> Iterator[None]:
    """What JAX's import makes is never searched again, which saves a fifth of a short script's time
    as it exits. A program that imported JAX itself is left as it is."""
    is_first = "jax" not in sys.modules
    with collection_paused():
        yield
        if is_first:
            gc.freeze()
