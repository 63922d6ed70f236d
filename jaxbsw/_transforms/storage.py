"""Save and load wavelets. docs/format.md describes the file."""

import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._algebra.backend import default_float
from .._algebra.band import Band
from .._algebra.polyphase import Blocks, Filter, Layout
from .._algebra.sweep import Stacked, stored
from .._schemes.level import Constraints, Filters, Level
from .._schemes.steps import Step
from .samples import Sampler
from .stage import Stage
from .wavelet import Wavelet, check_wavelet, finest_frame, on_device

FORMAT_VERSION = 1

# The names in the file, for each kind of record: its class, and its fields in the order of the constructor.
# They are the format. If a class changes, convert here and leave the names alone.
_RECORDS: dict[str, tuple[type, str]] = {
    "wavelet": (Wavelet, "knots sites covariance live sampler levels stages order family decimated"),
    "sampler": (Sampler, "prefilter collocation"),
    "stack": (Stacked, "items"),
    "level": (Level, "layout filters update constraints live_coarse live_details"),
    "stage": (Stage, "layout steps update synthesis dual_synthesis live"),
    "blocks": (Blocks, "even odd"),
    "layout": (Layout, "fine pairs details margin decimated"),
    "step": (Step, "even odd"),
    "filters": (Filters, "refinement wavelet dual_refinement dual_wavelet"),
    "filter": (Filter, "even odd"),
    "constraints": (Constraints, "normals targets support"),
    "band": (Band, "values start"),
}
_KINDS = {cls: kind for kind, (cls, _) in _RECORDS.items()}
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, SyntaxError)


def save(path: str | os.PathLike[str], w: Wavelet) -> None:
    """Write `w` to exactly `path`, as an ``.npz`` archive without pickles.

    The file appears whole or not at all, and a failed write leaves an existing file as it was.
    """
    if isinstance(path, Wavelet):
        raise TypeError("The path comes first: save(path, w).")
    check_wavelet(w, "save", concrete=True)
    arrays: dict[str, Any] = {}
    structure = json.dumps(_encode(w, "wavelet", arrays))
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist. Create it first.")
    draft = target.with_name(f".jaxbsw-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(file, jaxbsw_format=FORMAT_VERSION, structure=np.bytes_(structure), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Wavelet:
    """Read a wavelet that `save` wrote. In the same precision, it gives bit-identical results.

    Raises:
        ValueError: If the file is damaged, is not a wavelet, or comes from a newer jaxbsw.
    """
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a jaxbsw wavelet: it is no .npz archive. Load a file written by save.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive) if "jaxbsw_format" in archive else {}
        except _UNREADABLE as error:
            raise _damaged(path, error) from error
    if not arrays:
        raise ValueError(f"{path} is an archive, but not a jaxbsw wavelet. Load a file written by save.")
    version = arrays["jaxbsw_format"]
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise _damaged(path, f"format version {version}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that this jaxbsw "
            "reads. Upgrade jaxbsw."
        )
    try:
        w = _decode(json.loads(arrays["structure"].item()), arrays)
        if stored(w._stages)[0].layout.fine != finest_frame(w)[1]:
            raise ValueError("the knots do not fit the levels")
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise _damaged(path, repr(error)) from error
    # With x64 off, float64 weights stay in NumPy, so that saving again loses nothing. JAX rounds them on use.
    return on_device(w) if w.dtype.itemsize <= default_float().itemsize else w


def _damaged(path: object, cause: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Restore it from a copy, or design and save again.")


def _encode(node: Any, name: str, arrays: dict[str, Any]) -> Any:
    if isinstance(node, np.ndarray | jax.Array):
        arrays[name] = np.asarray(node)
        return {"array": name}
    if isinstance(node, tuple):
        return [_encode(item, f"{name}.{i}", arrays) for i, item in enumerate(node)]
    if type(node) not in _KINDS:
        return node
    kind = _KINDS[type(node)]
    fields = zip(_RECORDS[kind][1].split(), vars(node).values(), strict=True)
    return {"record": kind} | {field: _encode(value, f"{name}.{field}", arrays) for field, value in fields}


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    cls, fields = _RECORDS[node["record"]]
    return cls(*(_decode(node[field], arrays) for field in fields.split()))
