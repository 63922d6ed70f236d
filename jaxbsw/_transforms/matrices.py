"""A wavelet as SciPy matrices and plain positions, for work outside JAX."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from .._algebra.backend import to_host
from .._algebra.sweep import each
from .._schemes.grid import coefficient_grid, level_frames, level_grid
from .cascade import Cascade
from .wavelet import Wavelet, check_wavelet, coefficient_count, spline_order


class Matrices(NamedTuple):
    """The paper's matrices, in SciPy's CSR format. Each list has one for every level, finest first.

    Attributes:
        refinement, wavelet: H and G, with ``fine = H @ coarse + G @ details``.
        dual_refinement, dual_wavelet: Their duals, of the same shapes, with ``coarse = dual_refinement.T @ fine``
            and ``details = dual_wavelet.T @ fine``.
        update: U, which has added ``U @ details`` to the coarse coefficients.
        prefilter, collocation: S_J from the data to the finest coefficients, and Phi back. They are identities
            if the data are coefficients.
    """

    refinement: list[csr_array]
    wavelet: list[csr_array]
    dual_refinement: list[csr_array]
    dual_wavelet: list[csr_array]
    update: list[csr_array]
    prefilter: csr_array
    collocation: csr_array


def matrices(w: Wavelet) -> Matrices:
    """The matrices of a concrete, decimated wavelet."""
    check_wavelet(w, "matrices", decimated=True, concrete=True)
    w = to_host(w)
    identity = scipy.sparse.eye_array(w.size, format="csr")
    out = Matrices([], [], [], [], [], identity, identity.copy())
    for level in w._levels:
        layout = level.layout
        details = slice(layout.margin, layout.margin + layout.details)
        out.refinement.append(layout.to_sparse(level.filters.refinement).T.tocsr())
        out.wavelet.append(layout.to_sparse(level.wavelet)[details].T.tocsr())
        out.dual_refinement.append(layout.to_sparse(level.dual_refinement).T.tocsr())
        out.dual_wavelet.append(layout.to_sparse(level.filters.dual_wavelet)[details].T.tocsr())
        out.update.append(level.update.to_sparse(layout.pairs)[:, details])
    if not w._sampler:
        return out
    return out._replace(
        prefilter=w._sampler.prefilter.to_sparse(w.size),
        collocation=w._sampler.collocation.to_sparse(coefficient_count(w)),
    )


def coefficient_positions(w: Wavelet) -> list[np.ndarray]:
    """Where each coefficient lies, in a list like that of `wavedec` or `swt`.

    A detail lies at the knot that it removes, and a coarse coefficient at the mean of its B-spline's inner
    knots (at order 1, of its two knots). Padding lies at the last knot.
    """
    check_wavelet(w, "coefficient_positions", concrete=True)
    knots, order = to_host(w.knots), spline_order(w.family, w.order)
    frames = level_frames(len(knots), order, w.levels, w.decimated)
    finest = coefficient_grid(knots, np.asarray(len(knots) - 1), order)
    grids = each(lambda frame: level_grid(finest, w.levels, *frame), frames)
    inner = range(1 - order // 2, (order + 1) // 2) or range(2)
    coarse = np.mean([grids[-1].knot(2 * j) for j in inner], axis=0)
    positions = Cascade.of(w).to_list(coarse, each(lambda grid: grid.knot(1), grids))
    return positions + ([] if w.sites is None else [to_host(w.sites)])
