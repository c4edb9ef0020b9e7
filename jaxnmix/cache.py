"""Compiled programs kept on disk, since compiling is most of a small fit's time."""

import atexit
import functools
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

_MOST_BYTES = 500_000_000
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.<>-]*)")


@functools.cache
def enable_cache() -> Path | None:
    """Keep compiled programs on disk, in the command line's cache, so later runs start sooner.

    The cache serves every JAX program in this process.

    Returns:
        The folder. That is None if JAXNMIX_NO_CACHE is set, or if the folder cannot be made or
            other users can write to it.

    Examples:
        >>> folder = nm.enable_cache()
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    stack = ExitStack()
    atexit.register(stack.close)
    stack.enter_context(compilation_cache(wanted=True))
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if not folder or os.environ.get("JAX_ENABLE_COMPILATION_CACHE") == "false":
        return None
    seconds = float(os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"])
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", seconds)
    # JAX decides whether it has a cache at its first compilation, which may have passed.
    reset_cache()
    return Path(folder)


@contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """JAX reads these settings as it is imported, so enter this first."""
    own = None
    if not wanted or os.environ.get("JAXNMIX_NO_CACHE", "") not in ("", "0"):
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    elif not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (own := _own_folder()):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(own)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    show = warnings.showwarning

    def sift(message: Warning | str, *details: Any, **more: Any) -> None:
        """A cache that fails costs only time, so its faults are not worth a warning."""
        if not (fault := _FAULT.match(str(message))):
            show(message, *details, **more)
        elif own and fault[1] == "reading":
            # JAX never replaces an entry, so one that was cut short would fail for ever.
            _remove(list(own.glob(f"{fault[2]}-*-cache")))

    warnings.showwarning = sift
    try:
        yield
    finally:
        warnings.showwarning = show
        if own:
            prune(own, _MOST_BYTES)


def _own_folder() -> Path | None:
    """The folder, or None if it cannot be used."""
    try:
        folder = _user_cache() / "jaxnmix"
        # Entries are machine code, so nobody else may be able to write them.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


def _user_cache() -> Path:
    for name in ("XDG_CACHE_HOME", *(["LOCALAPPDATA"] if sys.platform == "win32" else [])):
        if os.path.isabs(folder := os.environ.get(name, "")):
            return Path(folder)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def prune(folder: Path, most_bytes: int) -> None:
    """Keep the newest entries that fit."""
    with suppress(OSError):
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        total = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            total += entries[path].st_size
            if total > most_bytes:
                _remove([path])


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
