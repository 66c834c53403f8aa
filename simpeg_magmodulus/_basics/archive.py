"""Atomic writes, and the versioned, pickle-free container of every stored format."""

import hashlib
import json
import math
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from . import limits
from .limits import LimitError, check_limit
from .memory import require_memory

PathLike = str | os.PathLike[str]

# Seconds to wait for a file to be let go. On Windows a virus scanner holds a new one for a moment.
_PAUSES = (0.02, 0.1, 0.5)


class OtherKindError(ValueError):
    """A sound file holds the kind of thing that is `found`, not the kind that was asked for."""

    found = ""


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block completes."""
    path = Path(path)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _replace(temporary: Path, path: Path) -> None:
    for pause in _PAUSES:
        try:
            temporary.replace(path)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    temporary.replace(path)


def refuse_existing(path: PathLike, overwrite: bool) -> None:
    """Raise if writing `path` would replace a file unasked."""
    if not overwrite and Path(path).exists():
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")


def write_archive(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    compress: bool = False,
) -> None:
    """Write arrays and a JSON header as one ``.npz`` container."""
    label = {"format": f"simpeg_magmodulus.{kind}", "version": version, "arrays": sorted(arrays)}
    text = json.dumps({**label, **header})
    save = np.savez_compressed if compress else np.savez
    with atomic(path) as temporary, temporary.open("wb") as file:
        save(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and arrays of a container of this kind, up to this version."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                _check_size(archive.zip, os.fstat(file.fileno()).st_size)
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            found, found_version = header["format"], header["version"]
            if sorted(arrays) != header["arrays"]:
                raise KeyError("Some arrays are missing.")
        except (LimitError, MemoryError) as error:
            kind_of_error = ValueError if isinstance(error, LimitError) else MemoryError
            raise kind_of_error(f"{path}: {str(error) or 'It does not fit in memory.'}") from None
        except Exception as error:  # zipfile, zlib and NumPy raise a dozen kinds between them
            raise ValueError(f"{path} is damaged, or is not a saved {kind}.") from error
    if found != f"simpeg_magmodulus.{kind}":
        other = OtherKindError(f"{path} holds a {found}, not a {kind}.")
        other.found = found
        raise other
    if found_version > version:
        raise ValueError(
            f"{path} has format version {found_version}; this release reads up to {version}. "
            "Upgrade simpeg_magmodulus."
        )
    return header, arrays


def _check_size(archive: Any, packed_bytes: int) -> None:
    """Hold a zip file to the limits by its directory and its arrays' headers, before reading."""
    members, remedy = archive.infolist(), "It is damaged, or was not saved by this package."
    check_limit(len(members), limits.STORED_ARRAYS, "arrays", remedy)
    size = sum(member.file_size for member in members)
    if size > packed_bytes:  # SVD factors are not compressed, and only memory limits them
        check_limit(size, limits.FILE_BYTES, "bytes of compressed arrays", remedy)
    require_memory(size, "Reading it", "Free some memory.")
    for member in members:
        with archive.open(member) as stream:
            is_first = np.lib.format.read_magic(stream) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0
                if is_first
                else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = read(stream)
        claimed = math.prod(shape) * dtype.itemsize
        if claimed > member.file_size:
            check_limit(claimed, limits.FILE_BYTES, "bytes in an array", remedy)
            raise EOFError(f"{member.filename} is shorter than its shape.")


def fingerprint(*items: Any) -> str:
    """Return a digest of arrays, strings and None that changes if any of them does."""
    digest = hashlib.sha256()
    for item in items:
        if item is None or isinstance(item, str):
            digest.update(repr(item).encode())
        else:
            array = np.ascontiguousarray(item, dtype="<f8")
            digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()
