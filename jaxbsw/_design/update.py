"""The update U that minimises kappa_F of its level, given the finer levels (the paper's section 5).

Let s and d be the coarse coefficients and the details of noise, and A the Gram matrix of the coarse scaling functions.
The update adds U d to s, and kappa_F squared is trace(A cov(s)) over the number of coarse coefficients. That is a
convex quadratic in U. Up to a common factor, its gradient in the transpose of U is ``cov(d, s) A``, and its Hessian
pairs the entries U[r, k] and U[r', k'] by ``cov(d)[k, k'] A[r, r']``.

The paper keeps the vanishing moments with Lagrange multipliers. Here each column moves only in the directions that
keep them, which leaves a system that is banded and positive definite.
"""

from jaxtyping import Float

from .._engine import Array, Band, FactoredSystem, matvec, pairwise_products, safe_divide
from .._lifting.level import Level
from .solving import solve_for_update


def least_variance(level: Level, free: Float[Array, "free bandwidth pairs"], covariance: Band) -> Level:
    """Move the columns along the `free` directions. `covariance` is that of the fine coefficients."""
    return solve_for_update(normal_equations, level, free, covariance)


def normal_equations(level: Level, free: Float[Array, "free bandwidth pairs"], covariance: Band) -> FactoredSystem:
    """The Hessian, and minus the gradient, in the amounts by which the columns move along the `free` directions."""
    columns, dual_wavelet, gram = level.columns, level.dual_wavelet_before_balance, level.gram
    details_with_fine = dual_wavelet @ covariance

    first, stop = columns.start + gram.start, columns.stop + gram.stop - 1
    details_with_coarse = details_with_fine.times_transpose(level.dual_refinement, first, stop)
    gradient = details_with_coarse.times(gram, columns.start, columns.stop).values

    # Columns further apart share no coarse function, or no noise. A circle needs those before as well as those after.
    reach = min(columns.taps - 1 - gram.start, (dual_wavelet.taps - 1 - covariance.start) // 2)
    back = reach if gram.period else 0
    detail_covariance = dual_wavelet.times_transpose(details_with_fine, -back, reach + 1).values
    basis = columns.holding(free)
    weighted = basis.times(gram, basis.start - back, basis.stop + reach)
    return FactoredSystem(weighted, basis, detail_covariance, matvec(free, -gradient))


def overlaps(basis: Band, gram: Band) -> Float[Array, "free free pairs"]:
    """Entry (a, b, k) is the inner product of the directions a and b of column k."""
    return pairwise_products(basis.times(gram, basis.start, basis.stop), basis)[:, :, 0]


def least_norm(level: Level, direction: Float[Array, "bandwidth pairs"], gram: Band) -> Level:
    """Give each wavelet its least norm along one `direction`. `gram` is that of the fine scaling functions.

    This is the optimum if the details are uncorrelated. It solves no system, whose sequential steps would
    dominate a batch of small designs.
    """
    change = level.columns.holding(direction) @ level.refinement
    weighted = change @ gram
    amount = safe_divide(level.wavelet.row_products(weighted), change.row_products(weighted))
    return level.moved(direction * amount)
