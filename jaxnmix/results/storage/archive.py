"""The container of a saved fit: an uncompressed zip of one JSON document and NumPy arrays.

Nothing is compressed, so reading a file takes no more memory than a small multiple of its size.
"""

import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from jaxnmix.errors import InputError
from jaxnmix.results.output import FilePath, as_path, replacing

FORMAT, VERSION = "jaxnmix-fit", 3
_HEADER = "fit.json"
_TYPES = {"f": "<f8", "i": "<i8"}

Header = dict[str, Any]


class Damage(Exception):
    """What is wrong with a file, as a clause."""


def write_archive(path: FilePath, header: Header, arrays: Mapping[str, np.ndarray]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, indent=1)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        # A ZipInfo has a fixed date, so that equal fits make equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            plain = np.ascontiguousarray(array, _TYPES[array.dtype.kind])
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, plain, (1, 0), allow_pickle=False)


def read_archive(path: FilePath) -> tuple[Header, dict[str, np.ndarray]]:
    try:
        stream = as_path(path).open("rb")
    except OSError as error:
        raise InputError(
            f"{os.fspath(path)!r} cannot be read: {error.strerror}. Check the path."
        ) from None
    with stream:
        try:
            return _contents(stream, os.fspath(path))
        except (InputError, Damage):
            raise
        # The zip, JSON and npy parsers each have several ways to fail on bad bytes.
        except Exception as error:
            raise Damage(str(error) or "it ends too soon") from None


def _contents(stream: BinaryIO, name: str) -> tuple[Header, dict[str, np.ndarray]]:
    size = os.fstat(stream.fileno()).st_size
    if not size or not zipfile.is_zipfile(stream):
        raise Damage("it is not a whole zip archive")
    with zipfile.ZipFile(stream) as archive:
        members = {member.filename: member for member in archive.infolist()}
        if _HEADER not in members:
            raise Damage(f"it has no {_HEADER}")
        header = json.loads(_read(archive, members.pop(_HEADER), size))
        _check_version(header, name)
        # Members that overlap could otherwise repeat the same bytes without end.
        if sum(member.file_size for member in members.values()) > size:
            raise Damage("its members are compressed, or larger than the file itself")
        return header, {
            key.removesuffix(".npy"): _array(key, _read(archive, member, size))
            for key, member in members.items()
        }


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo, size: int) -> bytes:
    stored = member.compress_type == zipfile.ZIP_STORED
    if not stored or not member.compress_size == member.file_size <= size:
        raise Damage(f"{member.filename} is compressed, or larger than the file itself")
    return archive.read(member)


def _check_version(header: Any, name: str) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise Damage(f"{_HEADER} does not name the format {FORMAT!r}")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise Damage("it has no valid version")
    if version > VERSION:
        raise InputError(
            f"{name!r} was saved in format version {version}, and this release of jaxnmix reads "
            f"up to version {VERSION}. Upgrade jaxnmix."
        )


def _array(name: str, data: bytes) -> np.ndarray:
    """Unlike `np.load`, this allocates nothing on the word of the array's header."""
    stream = io.BytesIO(data)
    if npy.read_magic(stream) != (1, 0):
        raise Damage(f"{name} is not in npy format 1.0")
    shape, by_column, dtype = npy.read_array_header_1_0(stream)
    if dtype.str not in _TYPES.values():
        raise Damage(f"{name} does not hold 64-bit numbers")
    if min(shape, default=1) < 1 or 8 * math.prod(shape) != len(data) - stream.tell():
        raise Damage(f"{name} does not have the size that it states")
    flat = np.frombuffer(data, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if by_column else "C")
