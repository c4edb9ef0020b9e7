"""Several small programs at once, since XLA leaves most of a CPU idle on each."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import current_thread
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_NAME = "jaxnmix"


def worker_count() -> int:
    if jax.default_backend() != "cpu" or current_thread().name.startswith(_NAME):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # The host's share of each step holds the interpreter lock, so more threads would only wait.
    return min(cores or 1, 8)


def map_in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """In order, and in float64, which is a setting of each thread."""

    def in_float64(item: Item) -> Result:
        with jax.enable_x64(True):
            return function(item)

    if len(items) == 1 or (workers := worker_count()) == 1:
        return [in_float64(item) for item in items]
    return list(_pool(os.getpid(), workers).map(in_float64, items))


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not carry threads over."""
    return ThreadPoolExecutor(workers, _NAME)
