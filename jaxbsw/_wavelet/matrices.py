"""A wavelet as SciPy matrices, for work outside JAX."""

from typing import NamedTuple

import scipy.sparse
from scipy.sparse import csr_array

from .._engine import to_host
from .changes import check_unchanged
from .wavelet import Wavelet, check_wavelet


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
    """The paper's matrices H, G, their duals, U and S_J, for work outside JAX.

    Args:
        w: A concrete, decimated wavelet.

    Returns:
        A named tuple of SciPy CSR matrices. `refinement`, `wavelet`, `dual_refinement`, `dual_wavelet` and `update` are
            lists with one for each level, finest first, such that ``fine = H @ coarse + G @ details``. `prefilter`
            takes the data to the finest coefficients, and `collocation` takes those back.
    """
    check_wavelet(w, "matrices", decimated=True, concrete=True)
    check_unchanged(w, "matrices")
    return matrices_of(to_host(w))


def matrices_of(w: Wavelet) -> Matrices:
    """`matrices`, for a NumPy wavelet that needs no checks."""
    identity = scipy.sparse.eye_array(w.size, format="csr")
    out = Matrices([], [], [], [], [], identity, identity.copy())
    transform, first = w.transform, w.transform.layout.first_detail
    for level, stencil in zip(w.per_level, transform.stencils, strict=True):
        details = slice(first, first + stencil.to_details.rows)
        out.refinement.append(level.refinement.to_sparse(stencil.fine).T.tocsr())
        out.wavelet.append(level.wavelet.to_sparse(stencil.fine)[details].T.tocsr())
        out.dual_refinement.append(level.dual_refinement.to_sparse(stencil.fine).T.tocsr())
        out.dual_wavelet.append(level.dual_wavelet.to_sparse(stencil.fine)[details].T.tocsr())
        columns = level.balance[1] @ level.columns if level.balance else level.columns
        out.update.append(columns.to_sparse(columns.rows)[details].T.tocsr())
    if not (transform.prefilter and transform.collocation):
        return out
    return out._replace(
        prefilter=transform.prefilter.to_sparse(w.size),
        collocation=transform.collocation.to_sparse(transform.layout.coefficients),
    )
