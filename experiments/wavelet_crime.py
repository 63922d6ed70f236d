"""The wavelet crime: how well five maps from samples to cubic spline coefficients approximate a smooth curve.

The noise gain is the map's largest singular value.
"""

import jax
import numpy as np
from helpers.report import parser, save, subplots, table
from helpers.signals import grid

import jaxbsw

TIKHONOV_PENALTY = 1e-2
LANDWEBER_STEPS = 20


def curve(x):
    return np.sin(7 * x) + np.exp(x)


def maps(x):
    found = jaxbsw.matrices(jaxbsw.design_for_samples(x, levels=1, update="none"))
    values = found.collocation.toarray()
    left, singular, right = np.linalg.svd(values, full_matrices=False)

    def regularised(inverse):
        return (right.T * inverse) @ left.T

    return {
        "samples as coefficients": np.pad(np.eye(len(x)), ((1, 1), (0, 0)), "edge"),
        "local S_J": found.prefilter.toarray(),
        "minimum norm": regularised(1 / singular),
        "Tikhonov": regularised(singular / (singular**2 + TIKHONOV_PENALTY)),
        "Landweber": regularised((1 - (1 - (singular / singular[0]) ** 2) ** LANDWEBER_STEPS) / singular),
    }


@jax.enable_x64(True)
def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    sizes = 2 ** np.arange(6, 9 if args.small else 12)
    dense, errors, gains = np.linspace(0, 1, 20001), {}, {}
    for n in sizes:
        x = grid("jittered", n, np.random.default_rng(n))
        for name, matrix in maps(x).items():
            spline = jaxbsw.splines.evaluate(x, matrix @ curve(x), dense)
            errors.setdefault(name, []).append(np.sqrt(np.mean((spline - curve(dense)) ** 2)))
            gains.setdefault(name, []).append(np.linalg.norm(matrix, 2))

    figure, (left, right) = subplots(1, 2, (10, 4))
    for name in errors:
        left.loglog(sizes, errors[name], "o-", label=name)
        right.loglog(sizes, gains[name], "o-")
    left.set(xlabel="samples", ylabel="root mean square error")
    right.set(xlabel="samples", ylabel="noise gain")
    left.legend()
    rows = [
        [name, -np.polyfit(np.log(sizes), np.log(errors[name]), 1)[0], errors[name][-1], gains[name][-1]]
        for name in errors
    ]
    table(
        f"Jittered grids of {sizes[0]} to {sizes[-1]} samples",
        ["map", "order of convergence", "last error", "last noise gain"],
        rows,
    )
    save(figure, args.output, "wavelet_crime")
    return rows


if __name__ == "__main__":
    main()
