"""The paper's second figure: singular values of the coarse projection, for its five updates and a learned one."""

import numpy as np
from helpers.report import parser, save, subplots, table
from helpers.signals import reference_knots
from helpers.wavelets import coarse_projection

import jaxbsw


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    knots, levels = (reference_knots(100), 2) if args.small else (reference_knots(), 5)
    wavelets = {
        f"bandwidth {bandwidth}, {moments} moments": jaxbsw.design(
            knots, levels=levels, bandwidth=bandwidth, moments=moments
        )
        for bandwidth, moments in [(2, 0), (4, 4), (4, 2), (4, 0)]
    }
    start = wavelets["bandwidth 4, 2 moments"]
    wavelets["bandwidth 4, 2 moments, learned"] = jaxbsw.learn(start).wavelet
    identity = np.eye(start.size)
    projections = {name: coarse_projection(identity, w) for name, w in wavelets.items()}
    projections["orthogonal"] = np.asarray(jaxbsw.orthogonal_projection(identity, start))

    rank = jaxbsw.matrices(start).refinement[-1].shape[1]
    figure, ax = subplots(1, 1, (8, 5))
    rows = []
    for (name, projection), marker in zip(projections.items(), "^sodx.", strict=True):
        values = np.linalg.svd(projection.astype(float), compute_uv=False)[: rank + 10]
        ax.plot(np.arange(1, len(values) + 1), values, marker=marker, markersize=4, linewidth=0.8, label=name)
        rows.append([name, np.sqrt((values**2).sum() / rank), values[0]])
    ax.set(
        xlabel="index", ylabel="singular value", title=f"Cubic B-splines, {len(knots)} random knots, {levels} levels"
    )
    ax.legend()
    table(f"From the dense projection, of rank {rank}", ["update", "kappa_F", "kappa_2"], rows)
    save(figure, args.output, "singular_values")
    return rows


if __name__ == "__main__":
    main()
