"""Writing a file so that it is either whole or untouched."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jaxnmix.errors import InputError

FilePath = str | os.PathLike[str]


def as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Give the path of a file, not {path!r}.")
    return Path(path).expanduser()


def check_writable(path: FilePath) -> None:
    """Refuse now what `replacing` would refuse after a long computation."""
    with _explained(path):
        if not _is_stream(as_path(path)):
            draft = _draft(_target(path))
            draft.touch(exist_ok=False)
            draft.unlink()


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A stream whose bytes take the place of `path` only once all of them are on the disk."""
    with _explained(path):
        if _is_stream(as_path(path)):
            with as_path(path).open("wb") as stream:
                yield stream
            return
        target = _target(path)
        draft = _draft(target)
        try:
            with draft.open("xb") as stream:
                with suppress(OSError):
                    shutil.copymode(target, draft)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: FilePath, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode(errors="replace"))


def _is_stream(path: Path) -> bool:
    """A device or a pipe, such as /dev/stdout, must be written to and never replaced."""
    return path.is_char_device() or path.is_fifo()


def _target(path: FilePath) -> Path:
    target = Path(os.path.realpath(as_path(path)))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"{os.fspath(path)!r} is a folder. Add the name of a file.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise InputError(f"{os.fspath(path)!r} cannot be replaced. Choose another path.")
    return target


def _draft(target: Path) -> Path:
    return target.with_name(f".jaxnmix-{os.urandom(6).hex()}.tmp")


@contextmanager
def _explained(path: FilePath) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"{os.fspath(path)!r} cannot be written: {error.strerror}. Choose another path."
        ) from None
