"""Programs kept on disk, since tracing and compiling are most of a small fit's time.

An entry is named by all that determines it, so a stale one is never looked up. One that is damaged
or cannot be written costs only the time to make it again.
"""

import dataclasses
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
import types
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")

_MOST_BYTES = 500_000_000
_OFF = "JAXNMIX_NO_CACHE"
_JAX_FAULT = r"Error (reading|writing) persistent compilation cache entry for '([\w.<>-]*)"


def kept(
    name: str | None,
    make: Callable[[], Item],
    pack: Callable[[Item], Any] = lambda item: item,
    unpack: Callable[[Any], Item] = lambda packed: packed,
) -> Item:
    """The item of this name, from the disk if it is there. With no name it is always made."""
    if (path := _entry(name)) is None:
        return make()
    with suppress(Exception):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return unpack(pickle.loads(data[32:]))
    item = make()
    with suppress(Exception):
        data = pickle.dumps(pack(item))
        # Its suffix lets a file that an interrupted process leaves behind be pruned.
        with tempfile.NamedTemporaryFile(suffix="-cache", dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(data).digest() + data)
        os.replace(file.name, path)
        _prune_once(path.parent)
    return item


def holds(name: str | None) -> bool:
    return (path := _entry(name)) is not None and os.path.exists(path)


def description(item: Any) -> str | None:
    """The same text in every process, or None if the item holds anything of the user's own."""
    if isinstance(item, str | int | float | None):
        return repr(item)
    if isinstance(item, type | types.FunctionType):
        module = sys.modules.get(item.__module__)
        is_ours = item.__module__.partition(".")[0] == __package__
        is_named = getattr(module, item.__qualname__, None) is item
        return f"{item.__module__}.{item.__qualname__}" if is_ours and is_named else None
    if dataclasses.is_dataclass(item):
        fields = (field for field in dataclasses.fields(item) if field.compare)
        item = type(item), *(getattr(item, field.name) for field in fields)
    if not isinstance(item, tuple | frozenset):
        return None
    parts = list(map(description, item if isinstance(item, tuple) else sorted(item)))
    return None if None in parts else f"({', '.join(map(str, parts))})"


@contextmanager
def switched_off() -> Iterator[None]:
    before, os.environ[_OFF] = os.environ.get(_OFF, ""), "1"
    try:
        yield
    finally:
        os.environ[_OFF] = before


@functools.cache
def enable_cache() -> Path | None:
    """Turn on JAX's own cache, in the folder where fits already keep their programs.

    It serves every JAX program in this process, such as those of `bind` and `sample`.

    Returns:
        The folder. That is None if JAXNMIX_NO_CACHE is set, or if the folder cannot be made or
            other users can write to it.

    Examples:
        >>> folder = nm.enable_cache()
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    own, given = _own_folder(), os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if _is_off() or not (folder := given or own):
        return None
    seconds = float(os.environ.get("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", 0))
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", seconds)
    # JAX decides whether it has a cache at its first compilation, which may have passed.
    reset_cache()
    show = warnings.showwarning

    def sift(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (fault := re.match(_JAX_FAULT, str(message))):
            show(message, *details, **more)
        elif own and fault[1] == "reading":
            # JAX never replaces an entry, so one that was cut short would fail for ever.
            _remove(list(own.glob(f"{fault[2]}-*-cache")))

    warnings.showwarning = sift
    if own:
        _prune_once(own)
    return Path(folder)


def _entry(name: str | None) -> Path | None:
    if name is None or (folder := _own_folder()) is None:
        return None
    return folder / f"{hashlib.sha256(f'{name} {_SOURCE}'.encode()).hexdigest()}-cache"


def _is_off() -> bool:
    return os.environ.get(_OFF, "") not in ("", "0")


def _own_folder() -> Path | None:
    """The folder, or None if it cannot be used."""
    if _is_off():
        return None
    try:
        folder = _user_cache() / "jaxnmix"
        # Entries are code, so nobody else may be able to write them.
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


@functools.cache
def _prune_once(folder: Path) -> None:
    prune(folder, _MOST_BYTES)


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


def _source_stamp() -> str:
    """As for Python's own bytecode, any edit changes a file's time or size."""
    files = [
        (entry.path, entry.stat().st_mtime_ns, entry.stat().st_size)
        for folder, *_ in os.walk(Path(__file__).parent)
        for entry in os.scandir(folder)
        if entry.name.endswith(".py")
    ]
    return hashlib.sha256(repr(sorted(files)).encode()).hexdigest()


# Taken at import, so that it is that of the code which runs.
_SOURCE = _source_stamp()
