"""An ``.npz`` archive, written whole or not at all, and read without trusting it."""

import contextlib
import io
import math
import os
import secrets
import stat
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

# The members that are read may hold this many times the size of the file, and this many bytes in any case.
_EXPANSION, _ALLOWANCE = 32, 2**26


def write(path: str | os.PathLike[str], members: dict[str, Any]) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist. Create it first.")
    old = target.stat() if target.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        error = IsADirectoryError if target.is_dir() else ValueError
        raise error(f"Cannot save to {path}: it is no regular file, and saving would replace it. Name a file.")
    draft = target.with_name(f".jaxbsw-{secrets.token_hex(8)}.tmp")
    try:
        # The draft of a private file is private from the start.
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)) as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        if old:
            with contextlib.suppress(AttributeError, OSError):  # owners are for POSIX, and for those who may
                os.chown(draft, old.st_uid, old.st_gid)
            draft.chmod(stat.S_IMODE(old.st_mode))
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


class Archive:
    """Its methods raise `ValueError` for whatever is wrong with the file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._budget = max(_EXPANSION * file.seek(0, os.SEEK_END), _ALLOWANCE)
        try:
            self._zip = zipfile.ZipFile(file)
        except Exception as error:  # zipfile has a dozen kinds of error for a damaged directory
            raise ValueError(repr(error)) from error

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zip.namelist()

    def read(self, name: str) -> np.ndarray:
        """The member is read to its end, and so passes its checksum, before NumPy sees its header."""
        try:
            info = self._zip.getinfo(f"{name}.npy")
            self._budget -= info.file_size
            if self._budget < 0 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it is larger, or more tightly packed, than a wavelet in a file of this size can be")
            with self._zip.open(info) as member:
                content = member.read(info.file_size + 1)
            stream = io.BytesIO(content)
            if np.lib.format.read_magic(stream) != (1, 0):
                raise ValueError("its header is of an unknown version")
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
            if dtype.kind not in "iufS" or math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
                raise ValueError(f"it does not hold {dtype} of shape {shape}")
            array = np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran else "C")
        except Exception as error:  # so have zlib and NumPy's parser of headers
            raise ValueError(f"member {name}: {error}") from error
        return array


def checked(array: np.ndarray, name: str, *shape: int | None) -> np.ndarray:
    """Finite numbers of this shape, in float64. `None` allows any length."""
    if array.dtype.kind != "f" or array.dtype.itemsize not in (4, 8):
        raise ValueError(f"{name} holds {array.dtype}, not float32 or float64")
    if array.ndim != len(shape) or any(
        size not in (None, found) for size, found in zip(shape, array.shape, strict=True)
    ):
        raise ValueError(f"{name} has shape {array.shape}, not {shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return np.array(array, np.float64, order="C")
