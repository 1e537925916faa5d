"""NumPy's ``.npy`` and ``.npz`` files, read without pickles and with their headers checked first."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from rltphase.base.errors import InputError
from rltphase.base.files import PathLike
from rltphase.base.text import opened
from rltphase.data.limits import MAX_FILE_BYTES, MAX_VALUES


class Archive:
    """The arrays of an open ``.npz`` file. Nothing is read until it is asked for."""

    def __init__(self, archive: zipfile.ZipFile, path: PathLike) -> None:
        self._archive = archive
        self._path = path

    def __contains__(self, key: str) -> bool:
        return f"{key}.npy" in self._archive.namelist()

    def keys(self) -> list[str]:
        return [name.removesuffix(".npy") for name in self._archive.namelist() if name.endswith(".npy")]

    def require(self, *keys: str) -> None:
        """Raise, naming every one of ``keys`` that is missing."""
        if missing := [key for key in keys if key not in self]:
            raise InputError(f"{self._path} lacks the key{'s' * (len(missing) > 1)} {', '.join(missing)}")

    def shape(self, key: str) -> tuple[int, ...]:
        """From the header alone."""
        self.require(key)
        what = f"{key} in {self._path}"
        with damage_reported(what), self._archive.open(f"{key}.npy") as stream:
            return _checked_shape(stream, self._archive.getinfo(f"{key}.npy").file_size, what)

    def read(self, key: str, *, max_values: int = MAX_VALUES) -> NDArray[Any]:
        what = f"{key} in {self._path}"
        _check_count(self.shape(key), max_values, what)
        with damage_reported(what), self._archive.open(f"{key}.npy") as stream:
            return npy.read_array(stream, allow_pickle=False)


@contextmanager
def open_archive(path: PathLike) -> Iterator[Archive]:
    with opened(path, max_bytes=MAX_FILE_BYTES) as file:
        with damage_reported(str(path), "is not an .npz archive, or is cut short"):
            archive = zipfile.ZipFile(file)
        with archive:
            yield Archive(archive, path)


def npy_shape(path: PathLike) -> tuple[int, ...]:
    """The shape of the array in an ``.npy`` file, from its header alone."""
    with opened(path, max_bytes=MAX_FILE_BYTES) as file, damage_reported(str(path), "is not an .npy array"):
        size = file.seek(0, 2)
        file.seek(0)
        return _checked_shape(file, size, str(path))


def read_npy(path: PathLike, *, max_values: int = MAX_VALUES) -> NDArray[Any]:
    _check_count(npy_shape(path), max_values, str(path))
    with damage_reported(str(path)):
        return np.load(path, allow_pickle=False)


@contextmanager
def damage_reported(what: str, complaint: str = "is damaged") -> Iterator[None]:
    """Turn whatever a library raises on a broken binary file into one plain message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and the image libraries raise a dozen types between them
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{what} {complaint} ({detail})") from error


def _checked_shape(stream: IO[bytes], stored_bytes: int, what: str) -> tuple[int, ...]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{what} holds pickled Python objects, which are never loaded; save plain numbers")
    if dtype.kind not in "biufc":
        raise InputError(f"{what} must hold numbers, not {dtype}")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > stored_bytes:
        raise InputError(
            f"{what} is cut short: its header claims the shape {shape}, too large for its {stored_bytes:,} bytes"
        )
    return shape


def _check_count(shape: tuple[int, ...], max_values: int, what: str) -> None:
    if math.prod(shape) > max_values:
        raise InputError(f"{what} is too large: it has the shape {shape}, where the limit is {max_values:,} values")
