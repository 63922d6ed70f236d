"""Pickles that outlive changes to the package's private layout. docs/format.md describes them.

A concrete wavelet is pickled as the members of its file. Every other private class is pickled as a record: its name in
`_RECORDS`, and its fields. So a new pickle names only `wavelet`, `rebuild` and `record` in this module, and those three
must stay here. Pickles from release ad5eb81 name the classes by the paths that they had then, which are the names in
`_RECORDS`. `register` makes those paths lead to today's classes.

Those pickles may also cache the tree structure of a `Transform`, which JAX checks against today's classes while it
reads them. So `Transform`, `Stencil` and `Band` must keep their numbers of static and of other fields.
"""

import copyreg
import dataclasses
import pickle
import types
from typing import Any

import numpy as np

from .._denoising.denoise import Denoiser
from .._denoising.denoised import Denoised
from .._denoising.pilot.basis import Bases
from .._denoising.pilot.lasso import Lasso
from .._denoising.pilot.method import Method
from .._denoising.pilot.shrinker import Shrinker
from .._denoising.pipeline import Pipeline
from .._engine import Band, Stacked, original_of, to_host
from .._inputs.batch import Batch
from .._inputs.labels import Labelled
from .._inputs.periods import period_digits
from .._inputs.positions import Origin
from .._inputs.units import PintUnit, comparable
from .._learning.fit import Fit
from .._learning.layer import FixedDesign, Layer
from .._learning.parameters import Parametrisation, placed
from .._lifting.factorization import Factorization
from .._lifting.level import Level
from .._scales.result import VarianceByScale
from .._series.reader import Frame
from .._series.sites import Sites
from .._series.transform import PilotLevel, PilotTransform
from .._wavelet.interpolating_stencil import InterpolatingStencil
from .._wavelet.layout import Layout
from .._wavelet.matrices import Matrices
from .._wavelet.stencil import Stencil
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, on_device, with_levels
from . import version_2
from .former_paths import provide
from .storage import FORMAT_VERSION

# The names on the left are the format. If a class moves, they stay.
_RECORDS: dict[str, Any] = {
    "_algebra.band.Band": Band,
    "_algebra.loops.Stacked": Stacked,
    "_denoising.denoise.Denoiser": Denoiser,
    "_denoising.denoised.Denoised": Denoised,
    "_denoising.pipeline.Pipeline": Pipeline,
    "_denoising.reader.Batch": Batch,
    "_denoising.reader.Frame": Frame,
    "_inputs.labels.Labelled": Labelled,
    "_inputs.positions.Origin": Origin,
    "_inputs.units.PintUnit": PintUnit,
    "_learning.fit.Fit": Fit,
    "_learning.layer.Layer": Layer,
    "_learning.layer._Design": FixedDesign,
    "_learning.parameters.Parametrisation": Parametrisation,
    "_lifting.factorization.Factorization": Factorization,
    "_lifting.level.Level": Level,
    "_noise.sites.Sites": Sites,
    "_pilot.basis.Bases": Bases,
    "_pilot.ladder.Ladder": PilotTransform,
    "_pilot.ladder.Rung": PilotLevel,
    "_pilot.lasso.Lasso": Lasso,
    "_pilot.method.Method": Method,
    "_pilot.shrinker.Shrinker": Shrinker,
    "_scales.result.VarianceByScale": VarianceByScale,
    "_wavelet.stencil.InterpolatingStencil": InterpolatingStencil,
    "_wavelet.layout.Layout": Layout,
    "_wavelet.matrices.Matrices": Matrices,
    "_wavelet.stencil.Stencil": Stencil,
    "_wavelet.transform.Transform": Transform,
    "_wavelet.wavelet.Wavelet": Wavelet,
}
_NAMES = {cls: name for name, cls in _RECORDS.items()}
# Fields that had other names in an earlier release.
_RENAMED: dict[type, dict[str, str]] = {
    Level: {
        "bare_wavelet": "wavelet_before_update",
        "bare_dual_refinement": "dual_refinement_before_update",
        "bare_dual_wavelet": "dual_wavelet_before_balance",
    },
    Bases: {"ladders": "transforms"},
    PilotTransform: {"rungs": "per_level"},
}
# Fields that held pint's own units in earlier releases.
_UNITS: dict[type, str] = {Origin: "unit", Frame: "unit", Denoised: "_unit"}
# What a class works out on demand. A pickle may hold it, but it is not trusted.
_CACHES = {"flat", "sizes", "digest"}

_TOO_OLD = (
    "This pickle is from an early jaxbsw, whose objects this one cannot rebuild. Open it with the jaxbsw that wrote "
    "it, write its wavelet with jaxbsw.save, and read that file here with jaxbsw.load. For a result of denoise, keep "
    "its values or denoise again."
)


def wavelet(
    version: int, structure: dict[str, Any], arrays: dict[str, np.ndarray], multiplied: list[bool], index: Any
) -> Wavelet:
    """Read the members of a file. Unlike a file, a pickle also keeps how the weights were rounded and x's index."""
    if version > FORMAT_VERSION:
        raise pickle.UnpicklingError(f"This pickle has format version {version}, which is too new. Upgrade jaxbsw.")
    with np.errstate(all="ignore"):
        w = version_2.decode(structure, arrays.__getitem__, version)
        vars(w.origin)["index"] = index
        return on_device(with_levels(w, w.per_level, multiplied) if any(multiplied) else w, structure["precision"])


def rebuild(start: Wavelet, directions: Any) -> Parametrisation:
    """The directions are kept and not worked out again, so that parameters keep their meaning."""
    return placed(start, directions)


def record(name: str, *fields: Any) -> Any:
    """A named tuple with these `fields`, or an empty instance of another class, which pickle then fills."""
    if name not in _RECORDS:
        raise pickle.UnpicklingError(f"This pickle holds a {name}, which is too new. Upgrade jaxbsw.")
    cls = _RECORDS[name]
    return cls(*fields) if issubclass(cls, tuple) else object.__new__(cls)


def _reduce(item: Any) -> tuple[Any, ...]:
    if isinstance(item, Wavelet) and (original := original_of(item)):
        structure, arrays = version_2.encode(item, to_host(item))
        if all(np.isfinite(array).all() for array in arrays.values()):
            extras = item.transform.multiplied, vars(original.origin).get("index")
            return wavelet, (version_2.version_for(item), structure, arrays, *extras)
    if isinstance(item, Parametrisation) and (own := original_of(item)):
        return rebuild, (item.start, to_host(own.directions))
    if isinstance(item, tuple):
        return record, (_NAMES[type(item)], *item)
    return record, (_NAMES[type(item)],), _without_caches(vars(item))


def _fill(item: Any, state: dict[str, Any]) -> None:
    state = _upgraded(type(item), _without_caches(state))
    if dataclasses.is_dataclass(item) and any(field.name not in state for field in dataclasses.fields(item)):
        raise pickle.UnpicklingError(_TOO_OLD)
    vars(item).update(state)


def _upgraded(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """With today's fields in the place of earlier ones."""
    state = {_RENAMED.get(cls, {}).get(name, name): value for name, value in state.items()}
    if (unit := _UNITS.get(cls)) in state:
        state[unit] = comparable(state[unit])
    if cls is Wavelet:
        state.setdefault("gram", None)
    if cls is Transform and "takes_samples" in state:
        state["kind"] = "samples" if state.pop("takes_samples") else "coefficients"
    if cls is Denoised:
        state = {"_end": None, "repeated": None} | state
    if cls is Denoised and "_period" in state:
        state["_period_digits"] = period_digits(to_host(state.pop("_period")))
    if cls is Denoiser and "_pipeline" in state and "_period_digits" not in state:
        pipeline = vars(state["original"])["_pipeline"] if "original" in state else state["_pipeline"]
        state["_period_digits"] = period_digits(to_host(pipeline.period))
    return state


def _without_caches(state: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in state.items() if name not in _CACHES}


class _Refused:
    def __new__(cls, *arguments: Any) -> "_Refused":
        raise pickle.UnpicklingError(_TOO_OLD)


# The other paths that pickles begin with. All but the first are from the releases 918a2c5 and d2b1e66.
_OTHER_PATHS = {
    "_algebra.backend.Flat": types.SimpleNamespace,  # one of the caches
    "_algebra.sweep.Stacked": Stacked,
    "_schemes.factorization.Factorization": Factorization,
    "_transforms.matrices.Matrices": Matrices,
    "_denoising.ppoly.Spline": _Refused,
    "_denoising.series.Batch": _Refused,
    "_denoising.series.Origin": _Refused,
    "_denoising.smoother.Smoother": _Refused,
    "_transforms.wavelet.Wavelet": _Refused,
    "_updates.learn.Fit": _Refused,
    "_updates.parameters.Parametrisation": _Refused,
}


def register() -> None:
    """Call it once all of the package is imported."""
    for cls in _RECORDS.values():
        copyreg.pickle(cls, _reduce)
        cls.__setstate__ = _fill
    provide({f"jaxbsw.{path}": cls for path, cls in (_RECORDS | _OTHER_PATHS).items()})
