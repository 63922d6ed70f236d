"""Turn a file of format version 1 into the structure and the arrays of version 2.

Version 1 is a tree of JSON records that mirrors the classes of its day. Filters were split into a band for the even
and one for the odd slots, non-decimated levels were stacked, and the rounded weights were stored as "stages",
which are left out here.

`structure` is the wavelet record. In it, ``{"array": name}`` refers to a member, ``{"record": kind, ...}`` is one of
the records below, and the rest is literal.

    wavelet       knots; sites, or null for coefficients; the noise's covariance (band); live, the mask of a padded
                  wavelet, or null; sampler or null; levels and stages, finest first; order, family, decimated
    sampler       the bands prefilter and collocation
    stack         items: one record whose arrays have a leading axis of levels. It replaces the lists of a
                  non-decimated wavelet
    level         the design: layout, filters, update (band), constraints, and the masks live_coarse and live_details
    stage         what was applied: layout; the analysis steps; update, or null if the steps include it; synthesis and,
                  if decimated, dual_synthesis (blocks); live masks or null
    layout        the numbers of fine coefficients, pairs and details; the margin of empty slots in front; decimated
    filters       refinement, wavelet, dual_refinement, dual_wavelet: transposed, before the update
    constraints   normals and targets, as in version 2, and the support of the update
    step, blocks  the filters that give the even and the odd slots; null leaves them as they are
    filter        the bands that act on the even and on the odd slots
    band          values and start, with stride 1
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._engine import Band
from .._inputs.options import MAX_WIDTH, integer
from .._lifting.family import family_named
from .._splines.grid import margin
from .archive import checked
from .version_2 import FILTERS, MAX_REACH

_MAX_DEPTH = 12


def migrate(tree: Any, read: Callable[[str], np.ndarray]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    w = _resolved(tree, read, 0)
    decimated, order = w["decimated"], family_named(w["family"], w["order"]).spline_order
    levels, stages = (w[name] if decimated else [w[name]["items"]] for name in ("levels", "stages"))
    for level, stage in zip(levels, stages, strict=True):
        _check_level(level, stage)
    if not decimated:
        levels = [_sliced(levels[0], i) for i in range(integer(len(levels[0]["live_coarse"]), "levels", 1, 64))]

    arrays, bands = {"origin": np.zeros(3), "knots": w["knots"]}, {"covariance": w["covariance"]}
    if w["sites"] is not None:
        arrays["sites"] = w["sites"]
    if w["sampler"] is not None:
        bands |= {name: w["sampler"][name] for name in ("prefilter", "collocation")}
    for i, level in enumerate(levels):
        for name in FILTERS:
            slots = Band.from_phases(level["filters"][name]["even"], level["filters"][name]["odd"])
            bands[f"level{i}.{name}"] = slots.part(0, slots.rows, margin(order) * decimated)
        bands[f"level{i}.update"] = level["update"].transpose()
        arrays |= {f"level{i}.{name}": level["constraints"][name] for name in ("normals", "targets")}
    structure = {name: w[name] for name in ("family", "order", "decimated")} | {
        "levels": len(levels),
        "bandwidth": levels[0]["update"].taps,
        "moments": len(levels[0]["constraints"]["targets"]),
        "balance": 0,
        "samples": w["sites"] is not None,
        "length": None if w["live"] is None else int((w["live"] != 0).sum()),
        "precision": next(_bands(stages)).values.dtype.name,
        "positions": "numbers",
        "unit": None,
        "starts": {name: band.start for name, band in bands.items()},
    }
    return structure, arrays | {name: band.values for name, band in bands.items()}


def _resolved(node: Any, read: Callable[[str], np.ndarray], depth: int) -> Any:
    """With arrays for their names, and bands for their records."""
    if depth > _MAX_DEPTH:
        raise ValueError("the structure is nested too deeply")
    if isinstance(node, list):
        return [_resolved(item, read, depth + 1) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = read(node["array"])
        checked(array, node["array"], *array.shape)
        return array
    fields = {name: _resolved(value, read, depth + 1) for name, value in node.items()}
    if fields["record"] != "band":
        return fields
    return Band(fields["values"], integer(fields["start"], "The start of a band", -MAX_WIDTH, MAX_WIDTH))


def _bands(node: Any) -> Iterator[Band]:
    if isinstance(node, Band):
        yield node
    elif isinstance(node, list | dict):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _bands(child)


def _check_level(level: dict[str, Any], stage: dict[str, Any]) -> None:
    *stack, pairs = level["live_coarse"].shape
    for band in _bands([level, stage]):
        if band.values.shape != (*stack, band.taps, pairs) or (band.taps and max(-band.start, band.stop) > MAX_REACH):
            raise ValueError(f"a band of shape {band.values.shape} from diagonal {band.start} does not fit its level")
    masks = level["live_details"], *(stage["live"] or ()), level["constraints"]["support"][..., 0, :]
    if any(mask.shape != (*stack, pairs) for mask in masks):
        raise ValueError("a mask does not fit its level")


def _sliced(node: Any, i: int) -> Any:
    if isinstance(node, dict):
        return {name: _sliced(value, i) for name, value in node.items()}
    return node.holding(node.values[i]) if isinstance(node, Band) else node[i] if isinstance(node, np.ndarray) else node
