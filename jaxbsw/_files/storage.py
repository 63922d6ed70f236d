"""The public ways to save and load a wavelet."""

import json
import os
from typing import Any

import numpy as np

from .._design.finishing import with_stable_rounding
from .._engine import original_of, to_host
from .._wavelet.changes import changed, is_consistent, rounding_of
from .._wavelet.wavelet import Wavelet, check_wavelet, on_device
from . import version_1, version_2
from .archive import Archive, write
from .version_2 import version_for

FORMAT_VERSION = 5
_MAX_STRUCTURE = 2**22  # bytes


def save(path: str | os.PathLike[str], w: Wavelet) -> None:
    """Write `w` to exactly `path`, as an ``.npz`` archive without pickles.

    The file appears whole or not at all. A failed write leaves an existing file as it was, and a successful one
    keeps its permissions. A wavelet whose leaves were changed is refused.

    Args:
        path: The file to write. No suffix is added.
        w: A concrete wavelet.
    """
    if isinstance(path, Wavelet):
        raise TypeError("The path comes first: save(path, w).")
    check_wavelet(w, "save", concrete=True)
    hosted = to_host(w)
    structure, arrays = version_2.encode(w, hosted)
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("This wavelet holds NaN, as one traced from bad knots does. Design it outside jit to see why.")
    if original_of(w) is None:
        _check_comes_back(hosted, structure, arrays)
    write(path, {"jaxbsw_format": version_for(w), "structure": np.bytes_(json.dumps(structure)), **arrays})


def _check_comes_back(w: Wavelet, structure: Any, arrays: dict[str, np.ndarray]) -> None:
    """Loading derives the stencils from the levels, and their masks and Gram matrices from the positions and noise."""
    if not is_consistent(w):
        raise changed("save")
    try:
        with np.errstate(all="ignore"):
            loaded = version_2.decode(structure, arrays.__getitem__, version_for(w))
    except ValueError as error:
        raise changed("save") from error
    rounding = w.levels * rounding_of(w)
    for own, new in zip(w.per_level, loaded.per_level, strict=True):
        masks = (own.live_coarse == new.live_coarse).all() and (own.live_details == new.live_details).all()
        if not masks or np.abs((own.gram + -new.gram).values).max() > rounding * new.gram.values.max():
            raise changed("save")


def load(path: str | os.PathLike[str]) -> Wavelet:
    """Read a wavelet that `save` wrote, in this or an earlier release.

    Args:
        path: The file to read.

    Returns:
        The `Wavelet`, on the default device.

    Raises:
        ValueError: If the file is damaged, is not a wavelet, or comes from a newer jaxbsw.
    """
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a jaxbsw wavelet: it is no .npz archive. Load a file written by save.")
        try:
            archive = Archive(file)
            version = _version(archive) if "jaxbsw_format" in archive else None
            if version is not None and version <= FORMAT_VERSION:
                with np.errstate(all="ignore"):
                    return _decode(archive, version)
        # A structure of the wrong kind fails in all of these ways.
        except (AttributeError, LookupError, RecursionError, StopIteration, TypeError, ValueError) as error:
            cause = error if isinstance(error, ValueError) else repr(error)
            raise ValueError(
                f"{path} is truncated or damaged ({cause}). Restore it from a copy, or design and save again."
            ) from error
    if version is None:
        raise ValueError(f"{path} is an archive, but not a jaxbsw wavelet. Load a file written by save.")
    raise ValueError(
        f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that this jaxbsw reads. "
        "Upgrade jaxbsw."
    )


def _version(archive: Archive) -> int:
    version = archive.read("jaxbsw_format")
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise ValueError(f"format version {version}")
    return int(version)


def _decode(archive: Archive, version: int) -> Wavelet:
    text = archive.read("structure")
    if text.nbytes > _MAX_STRUCTURE:
        raise ValueError("the structure is too long")
    structure: Any = json.loads(text.item())
    read: Any = archive.read
    if version == 1:
        structure, arrays = version_1.migrate(structure, archive.read)
        read = arrays.__getitem__
    return on_device(with_stable_rounding(version_2.decode(structure, read, version)), structure["precision"])
