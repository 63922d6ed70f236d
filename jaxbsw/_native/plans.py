"""The transforms of a NumPy wavelet as programs for the kernel, with one pass for each level.

Decimated levels work on the even and the odd phase of their fine array, and the finest takes in the prefilter.
Non-decimated levels work in the order of the knots, where the taps of level j lie ``2 ** j`` apart. Synthesis
undoes the update and then applies the bare filters, which needs fewer weights than the stencil of the JAX path.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._algebra.arrays import window
from .._algebra.band import Band
from .._splines.grid import margin
from .._wavelet.transform import transposed
from .._wavelet.wavelet import Wavelet
from .program import Program, Range, Tap


def _taps(band: Band, phases: Sequence[int], parity: int = 0) -> list[Tap]:
    """For the rows of this `parity`, if the result has two phases, or else for all rows."""
    step = len(phases) // band.stride
    places = (divmod(band.stride * parity + band.start + t, len(phases)) for t in range(band.taps))
    return [(phases[p], shift, np.asarray(band.values[t, parity::step])) for t, (shift, p) in enumerate(places)]


def _dilated(band: Band, local: int, level: int, apart: int) -> list[Tap]:
    """The rows of a non-decimated level in the order of the knots."""
    rows = np.asarray(transposed(band.values, 2 ** (level + 1)))
    return [(local, (band.start + t) * apart, row) for t, row in enumerate(rows)]


def _live(mask: Any, offset: int = 0, size: int | None = None) -> Range | None:
    """Whatever counts is one run of entries."""
    if mask is None:
        return None
    counts = np.flatnonzero(window(np.asarray(mask), offset, size or len(mask)) != 0)
    return (int(counts[0]), int(counts[-1]) + 1) if len(counts) else (0, 0)


def _collocation(w: Wavelet) -> Band:
    return w.transform.collocation or Band.diagonal_of(np.ones(w.size) + w.transform.taint())


def _read_spline(program: Program, w: Wavelet, phases: int) -> list[int]:
    """Load the data, and store the residual of samples in the last output."""
    transform, live = w.transform, _live(w.transform.live)
    spline = data = program.load(0, phases, live=live)
    if transform.prefilter:
        spline = [program.sum(_taps(transform.prefilter, data, p)) for p in range(phases)]
    if transform.takes_samples:
        residual = [program.sum(_taps(-_collocation(w), spline, p), (data[p], 0)) for p in range(phases)]
        program.store(w.levels + 2, residual, live=live)
    return spline


def _write_data(program: Program, w: Wavelet, spline: list[int]) -> None:
    transform, live = w.transform, _live(w.transform.live)
    if transform.takes_samples:
        residual = program.load(w.levels + 1, len(spline), live=live)
        spline = [program.sum(_taps(_collocation(w), spline, p), (own, 0)) for p, own in enumerate(residual)]
    program.store(len(transform.sizes), spline, live=live)


def analysis(w: Wavelet, dtype: np.dtype) -> Program:
    program = Program([w.size], w.transform.sizes, dtype)
    if not w.decimated:
        return _nondecimated_analysis(program, w)
    source = 0
    for i, stencil in enumerate(w.transform.stencils):
        fine = program.load(source, 2) if i else _read_spline(program, w, 2)
        coarse = program.sum(_taps(stencil.to_coarse, fine))
        if stencil.removed is None:
            details = program.sum(_taps(stencil.to_details, fine))
        else:
            shift, parity = divmod(stencil.removed, 2)
            details = program.sum(_taps(-stencil.prediction, [coarse]), (fine[parity], shift))
        if stencil.update:
            coarse = program.sum(_taps(stencil.update, [details]), (coarse, 0))
        live = [_live(mask) for mask in stencil.live or (None, None)]
        source = 1 if i == w.levels - 1 else program.scratch(stencil.to_coarse.rows)
        program.store(source, [coarse], live=live[0])
        program.store(w.levels + 1 - i, [details], live=live[1])
        program.end_pass()
    return program


def synthesis(w: Wavelet, dtype: np.dtype) -> Program:
    program = Program(w.transform.sizes, [w.size], dtype)
    if not w.decimated:
        return _nondecimated_synthesis(program, w)
    source, first = 0, margin(w.transform.order)
    for i, (level, stencil) in reversed(list(enumerate(zip(w.per_level, w.transform.stencils, strict=True)))):
        live = [_live(mask) for mask in stencil.live or (None, None)]
        coarse, details = program.load(source, live=live[0]), program.load(w.levels - i, live=live[1])
        wavelets = list(stencil.synthesis[2:])
        if stencil.update:
            coarse = [program.sum(_taps(-stencil.update, details), (coarse[0], 0))]
            wavelets = [phase.transpose().part(0, phase.rows, first) for phase in level.bare_wavelet.phases()]
        fine = []
        for p in (0, 1):
            rows = (stencil.fine + 1 - p) // 2
            taps = _taps(stencil.synthesis[p].part(0, rows), coarse) + _taps(wavelets[p].part(0, rows), details)
            fine.append(program.sum(taps))
        if i:
            source = program.scratch(stencil.fine)
            program.store(source, fine)
        else:
            _write_data(program, w, fine)
        program.end_pass()
    return program


def _ranges(w: Wavelet, i: int) -> tuple[Range | None, Range | None]:
    """What counts of the coarse array and of the details that level `i` of a padded wavelet stores."""
    transform, level = w.transform, w.per_level[i]
    if transform.live is None:
        return None, None
    coarse, details = (transposed(mask, 2 ** (i + 1)) for mask in (level.live_coarse, level.live_details))
    listed = (1, transform.sizes[0]) if i == w.levels - 1 else ()
    return _live(coarse, *listed), _live(details, transform.first_detail(i), transform.knots - 2)


def _nondecimated_analysis(program: Program, w: Wavelet) -> Program:
    transform, source = w.transform, 0
    if transform.takes_samples:
        source = program.scratch(transform.coefficients)
        program.store(source, _read_spline(program, w, 1))
        program.end_pass()
    for i, stencil in enumerate(transform.stencils):
        (fine,) = program.load(
            source, offset=0 if i else -transform.frame[0], live=None if source else _live(transform.live)
        )
        details = program.sum(_dilated(stencil.to_details, fine, i, 2**i))
        taps = _dilated(stencil.to_coarse, fine, i, 2**i)
        coarse = program.sum(taps + (_dilated(stencil.update, details, i, 2 ** (i + 1)) if stencil.update else []))
        live, last = _ranges(w, i), i == w.levels - 1
        source = 1 if last else program.scratch(transform.frame[1])
        program.store(source, [coarse], -last, live[0])
        program.store(w.levels + 1 - i, [details], -transform.first_detail(i), live[1])
        program.end_pass()
    return program


def _nondecimated_synthesis(program: Program, w: Wavelet) -> Program:
    transform, source = w.transform, 0
    for i in reversed(range(w.levels)):
        level, update, live = w.per_level[i], transform.stencils[i].update, _ranges(w, i)
        (coarse,) = program.load(source, offset=-(i == w.levels - 1), live=live[0])
        (details,) = program.load(w.levels - i, offset=-transform.first_detail(i), live=live[1])
        if update:
            coarse = program.sum(_dilated(-update, details, i, 2 ** (i + 1)), (coarse, 0))
        rows = _dilated(level.refinement, coarse, i, 2**i)
        rows += _dilated(level.bare_wavelet if update else level.wavelet, details, i, 2**i)
        # Transposed, and halved for the mean of the two pairings.
        fine = program.sum(
            [(local, -offset, np.asarray(window(row, -offset, len(row))) / 2) for local, offset, row in rows]
        )
        source = program.scratch(transform.frame[1])
        program.store(source, [fine])
        program.end_pass()
    start = transform.frame[0]
    _write_data(program, w, program.load(source, offset=start, live=(start, start + transform.coefficients)))
    program.end_pass()
    return program
