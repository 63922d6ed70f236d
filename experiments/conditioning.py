"""Condition number against variance propagation, and the Fourier formula, on even grids."""

import jax
import numpy as np
from helpers.report import parser, save, subplots, table

import jaxbsw

DESIGNS = {
    "CDF (4, 2)": {"update": "moments", "moments": 2},
    "Deslauriers-Dubuc (4, 2)": {"update": "moments", "moments": 2, "family": "interpolating"},
    "B-spline, bandwidth 4": {"bandwidth": 4},
}


def condition_numbers(w):
    """Of the whole transform: as it is, and with every basis function scaled to unit norm."""
    forward = np.concatenate(jaxbsw.wavedec(np.eye(w.size), w), axis=1).T
    inverse = np.linalg.inv(forward)
    return np.linalg.cond(forward), np.linalg.cond(inverse / np.linalg.norm(inverse, axis=0))


def interior_filters(options, n):
    """A middle column of H and of its dual, as periodic filters of length n."""
    found = jaxbsw.matrices(jaxbsw.design(np.arange(n + 1.0), levels=1, **options))
    return [matrix[0][:n, [n // 4]].toarray().ravel() for matrix in (found.refinement, found.dual_refinement)]


def spectrum_by_formula(primal, dual, levels):
    """E|Y|^2 / n at the Fourier frequencies, for the projection Y of unit white noise."""
    n = len(primal)

    def power(taps):
        response = abs(np.fft.fft(taps)) ** 2
        return np.prod([response[np.arange(n) * 2**level % n] for level in range(levels)], axis=0)

    aliases = sum(np.roll(power(dual), k * n // 2**levels) for k in range(2**levels))
    return power(primal) * aliases / 4**levels


def spectrum_by_matrix(primal, dual, levels):
    n = len(primal)

    def cascade(taps):
        product = np.eye(n)
        for level in range(levels):
            wrapped = taps.reshape(2**level, -1).sum(0)
            product = product @ np.stack([np.roll(wrapped, 2 * k) for k in range(len(wrapped) // 2)], axis=1)
        return product

    return (abs(np.fft.fft(cascade(primal) @ cascade(dual).T, axis=0)) ** 2).sum(1) / n


@jax.enable_x64(True)
def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    sizes, levels = ([64], 3) if args.small else ([256, 2048], 5)
    rows = []
    for name, options in DESIGNS.items():
        for n in sizes:
            w = jaxbsw.design(np.arange(float(n)), levels=n.bit_length() - 4, **options)
            rows.append([name, n, w.levels, *condition_numbers(w), float(jaxbsw.variance_propagation(w)[-1])])
    table("Down to 8 coarse intervals", ["wavelet", "knots", "levels", "condition", "normalised", "kappa_F"], rows)

    n, checks = sizes[-1], []
    figure, ax = subplots(1, 1, (8, 4.5))
    for name in list(DESIGNS)[:2]:
        filters = interior_filters(DESIGNS[name], n)
        formula, exact = spectrum_by_formula(*filters, levels), spectrum_by_matrix(*filters, levels)
        long = jaxbsw.design(np.arange(32.0 * n + 1), levels=levels, **DESIGNS[name])
        kappas = np.sqrt(2**levels * formula.mean()), float(jaxbsw.variance_propagation(long)[-1])
        checks.append([name, abs(formula - exact).max() / exact.max(), *kappas])
        shown = np.arange(2 * n // 2**levels)
        (line,) = ax.plot(shown * 2**levels * 2 / n, formula[shown], label=f"{name}, formula")
        ax.plot(
            shown[::3] * 2**levels * 2 / n, exact[shown[::3]], ".", color=line.get_color(), label="dense projection"
        )
    ax.set(xlabel="frequency, in coarse Nyquist frequencies", ylabel="power of projected unit noise")
    ax.set(yscale="log", ylim=(1e-3, None))
    ax.legend()
    header = ["wavelet", "formula against dense", "kappa_F by formula", f"kappa_F on {32 * n + 1} knots"]
    table(f"The Fourier formula, {levels} levels", header, checks)
    save(figure, args.output, "conditioning")
    return checks


if __name__ == "__main__":
    main()
