"""Format version 2: what defines a wavelet, under explicit names. The rest is rebuilt on loading.

Version 3 is the same with a period, version 4 with a Gram matrix, and version 5 for what comes from `design_basis`.
Each has a number of its own so that earlier releases refuse it.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._engine import Array, Band, Stacked, congruence, digits, original_of, stack, widened
from .._inputs.options import MAX_BANDWIDTH, MAX_BLOCK, MAX_MOMENTS, MAX_WIDTH, choice, integer
from .._inputs.periods import period_digits
from .._inputs.positions import Origin
from .._lifting.family import family_named
from .._lifting.level import Level, on_filter_columns
from .._splines.grid import coefficient_grid, level_grid, max_levels, pair_counts
from .._variance.propagation import finest_gram, precisions
from .._wavelet.layout import Layout
from .._wavelet.stencil import stencils
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet, family_of, knot_offsets, site_offsets
from .archive import checked

# The name of each filter in the file, and its field. The names are the format: if a field changes, they stay.
FILTERS = {
    "refinement": "refinement",
    "wavelet": "wavelet_before_update",
    "dual_refinement": "dual_refinement_before_update",
    "dual_wavelet": "dual_wavelet_before_balance",
}
# No band of a level has a diagonal further out than this.
MAX_REACH = 512


def version_for(w: Wavelet) -> int:
    """The oldest version that holds `w`, so that as many releases as possible can read it."""
    if w.transform.kind == "basis" or family_of(w).of_basis:
        return 5
    return 4 if w.gram else 2 if w.period is None else 3


def encode(given: Wavelet, w: Wavelet) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The structure and the arrays. `w` is the `given` wavelet on the host."""
    precision = (original_of(given) or given).dtype.name
    transform = w.transform
    arrays = {"origin": w.origin.parts, "knots": knot_offsets(w)}
    bands = {"covariance": w.covariance}
    if w.period is not None:
        arrays["period"] = w.period
    if w.gram:
        bands["gram"] = w.gram
    if transform.takes_samples:
        arrays["sites"] = site_offsets(w)
    if transform.prefilter and transform.collocation:
        bands |= {"prefilter": transform.prefilter, "collocation": transform.collocation}
    for i, level in enumerate(w.per_level):
        named = {name: getattr(level, field) for name, field in FILTERS.items()} | {"update": level.columns}
        named |= dict(zip(("balance", "dual_balance"), level.balance or (), strict=False))
        bands |= {f"level{i}.{name}": band for name, band in named.items()}
        arrays |= {f"level{i}.normals": level.normals, f"level{i}.targets": level.targets}
    structure = {name: getattr(w, name) for name in ("family", "order", "levels", "bandwidth", "moments", "decimated")}
    structure |= {
        "balance": w.balance,
        "samples": transform.takes_samples,
        "length": None if transform.live is None else int((transform.live != 0).sum()),
        "precision": precision,
        "positions": w.origin.kind,
        "unit": w.origin.unit,
        "starts": {name: band.start for name, band in bands.items()},
    }
    if version_for(w) >= 4:
        structure["periodic"] = w.period is not None
    if family_of(w).takes_weights and not family_of(w).of_basis:
        # The filters say all that the rule did, so releases that know no rules can read it as their own family.
        structure |= {"family": "interpolating", "order": w.order + w.order % 2, "neighbours": w.order}
    return structure, {name: np.asarray(a) for name, a in (arrays | {n: b.values for n, b in bands.items()}).items()}


def decode(structure: Mapping[str, Any], read: Any, version: int) -> Wavelet:
    """A NumPy wavelet. `read(name)` gives an array. Everything is checked before it is used."""
    periodic = structure["periodic"] if version >= 4 else version == 3
    choice(periodic, "periodic", (True, False))
    family = family_named(structure["family"], structure["order"])
    if family.interpolating and "neighbours" in structure:
        family = family_named("prediction", structure["neighbours"])
    order, decimated, samples = family.spline_order, structure["decimated"], structure["samples"]
    choice(structure["precision"], "precision", ("float32", "float64"))
    for name in ("decimated", "samples"):
        choice(structure[name], name, (True, False))
    if not isinstance(structure["positions"], str) or not isinstance(structure["unit"], str | None):
        raise ValueError("positions and unit must be text")
    knots = _ordered(checked(read("knots"), "knots", None), "knots", periodic)
    count = integer(structure["levels"], "levels", 1, max_levels(len(knots) + periodic))
    layout = Layout(len(knots), order, count, decimated, periodic)
    sites = _ordered(checked(read("sites"), "sites", None), "sites", periodic) if samples else None
    coefficients = layout.coefficients
    size = coefficients if sites is None else len(sites)
    if size not in (coefficients, len(knots) - (0 if periodic else order % 2)):
        raise ValueError("the sites do not fit the knots")
    padded = structure["length"] is not None
    length = integer(structure["length"], "length", size - len(knots) + 3, size) if padded else size
    period = checked(read("period"), "period") if periodic else None
    if period is not None and (padded or not decimated or period < np.ptp(knots) or period <= 0):
        raise ValueError("the period does not fit the wavelet")

    def band(name: str, rows: int, stride: int = 1, reach: int = MAX_REACH, taps: int | None = None) -> Band:
        values = checked(read(name), name, taps, rows)
        start = integer(structure["starts"][name], f"The start of {name}", -reach, reach)
        integer(len(values), f"The diagonals of {name}", 1, reach + 1 - start)
        return Band(values, start, stride, stride * rows * periodic)

    def positive(name: str, reach: int) -> Band:
        found = band(name, size, reach=reach)
        if found.taps != 1 - 2 * found.start or not (found.diagonal[:length] > 0).all():
            raise ValueError(f"{name} is no symmetric band with a positive diagonal")
        return found

    if version == 4 and samples:
        raise ValueError("a wavelet for samples has no gram")
    if version == 5 and not (family.interpolating and decimated):
        raise ValueError("a basis is decimated, and its coefficients are samples")
    given = positive("gram", MAX_REACH) if version >= 4 and not samples else None
    covariance = positive("covariance", MAX_REACH if given else MAX_BANDWIDTH)
    prefilter = collocation = None
    if samples and order > 2:
        prefilter, collocation = (
            band("prefilter", coefficients, reach=MAX_WIDTH),
            band("collocation", size, reach=order),
        )

    bandwidth = integer(structure["bandwidth"], "bandwidth", 1, MAX_BANDWIDTH)
    moments = integer(structure["moments"], "moments", 0, min(MAX_MOMENTS, bandwidth))
    block = integer(structure["balance"], "balance", 0, MAX_BLOCK * decimated)
    gram = finest_gram(given or precisions(covariance), collocation, coefficients, layout.frame)
    levels = []
    for i, (live_coarse, live_details) in enumerate(_masks(knots, len(knots) - 1 - (size - length), layout)):
        pairs = len(live_coarse)
        filters = {field: band(f"level{i}.{name}", pairs, 2) for name, field in FILTERS.items()}
        mixes = [band(f"level{i}.{name}", pairs, reach=2 * block) for name in ("balance", "dual_balance") if block]
        gram = gram if i or periodic else widened(gram, filters["refinement"].taps)
        gram = congruence(filters["refinement"], on_filter_columns(gram, decimated))
        normals = checked(read(f"level{i}.normals"), "normals", moments, bandwidth, pairs)
        targets = checked(read(f"level{i}.targets"), "targets", moments, pairs)
        level = Level(
            **filters,
            columns=band(f"level{i}.update", pairs, reach=bandwidth, taps=bandwidth),
            constraints=(normals, targets) if moments else None,
            gram=gram,
            live_coarse=live_coarse.astype(float),
            live_details=live_details.astype(float),
            balance=(mixes[0], mixes[1]) if block else None,
            decimated=decimated,
            cycle=layout.fine(i).size * periodic,
        )
        levels.append(level)

    per_level = tuple(levels) if decimated else Stacked(stack(levels))
    transform = Transform(
        stencils=stencils(per_level, layout, family, padded, [False] * count),
        prefilter=prefilter,
        collocation=collocation,
        live=(np.arange(size) < length).astype(float) if padded else None,
        layout=layout,
        size=size,
        kind="coefficients" if not samples else "samples" if version < 5 else "basis",
    )
    return Wavelet(
        origin=Origin(checked(read("origin"), "origin", 3), structure["positions"], structure["unit"]),
        knot_digits=digits.split(knots),
        site_digits=None if sites is None else digits.split(sites),
        covariance=covariance,
        gram=given,
        per_level=per_level,
        transform=transform,
        period_digits=period_digits(period),
        order=family.order,
        family=family.name,
        balance=block,
    )


def _masks(knots: np.ndarray, last: int, layout: Layout) -> Iterator[tuple[Array, Array]]:
    """For each level, the pairs that have a coarse coefficient, and those that have a detail."""
    if layout.periodic:
        for i in range(layout.levels):
            pair = np.arange(layout.coarse(i).size)
            yield pair >= 0, pair < layout.details(i).size
        return
    finest = coefficient_grid(knots, last, layout.order)
    for i, pairs in enumerate(pair_counts(len(knots), layout.order, layout.levels, layout.decimated)):
        grid = level_grid(finest, pairs, 2**i, 0, None if layout.decimated else layout.levels)
        yield grid.live(stride=2), grid.live_details()


def _ordered(positions: np.ndarray, name: str, periodic: bool) -> np.ndarray:
    """Ties are allowed: padding repeats the last position, and traced ones may have been rounded together."""
    steps = np.diff(positions)
    if len(positions) < (2 if periodic else 3) or ((steps < 0).any() and (steps > 0).any()):
        raise ValueError(f"the {name} are too few or out of order")
    return positions
