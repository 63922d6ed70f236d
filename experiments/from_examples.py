"""A basis that is learned from examples, beside principal components and a regression on the neighbours.

The error is that of new rows when they are rebuilt from their largest terms, by the size of a coefficient times the
norm of its function. It is in thousandths of their mean square, once the mean example is taken off. The spectra are
those of helpers/spectra.py. The profiles are cut at random from a terrain, so no position differs from another.
"""

import numpy as np
import scipy.sparse
from helpers.report import parser, save, subplots, table
from helpers.spectra import spectra
from matplotlib.cbook import get_sample_data

import jaxbsw

SIZE, TERMS = 200, np.array([5, 10, 20, 40, 80])


def data_sets():
    """For each: its name, its positions, the rows to learn from, and those to test on."""
    wavelengths, scene = spectra(standardised=False)
    yield "spectra", wavelengths, scene[:72].reshape(-1, SIZE), scene[73:].reshape(-1, SIZE)
    with get_sample_data("jacksboro_fault_dem.npz") as data:
        halves = np.array_split(data["elevation"].astype(float), 2)
    profiles = (np.lib.stride_tricks.sliding_window_view(half, SIZE, 1)[:, ::3].reshape(-1, SIZE) for half in halves)
    yield "terrain", np.arange(SIZE), *profiles


def regression(x, rows, levels):
    """Level by level, predict each removed value by least squares on its neighbours, with weights that add up to 1."""
    refinements, fine = [], rows
    for _ in range(levels):
        size = fine.shape[1]
        kept = np.unique(np.r_[0:size:2, size - 1])
        refinement = np.eye(size)[:, kept]
        for removed in range(1, size - 1, 2):
            near = np.arange(max(removed // 2 - 1, 0), min(removed // 2 + 3, len(kept)))
            first, others = fine[:, kept[near[:1]]], fine[:, kept[near[1:]]]
            weights = np.linalg.lstsq(others - first, fine[:, removed] - first[:, 0])[0]
            refinement[removed, near] = np.r_[1 - weights.sum(), weights]
        refinements.append(scipy.sparse.csr_array(refinement))
        w = jaxbsw.design_from_refinement(x, refinements, bandwidth=4, moments=1, measure="samples")
        fine = np.asarray(jaxbsw.wavedec(rows, w)[0], float)
    return w


def analysis_of(w):
    return np.asarray(jaxbsw.coeffs_to_array(jaxbsw.wavedec(np.eye(w.size), w), w), float)


def errors(rows, analysis):
    coeffs, synthesis = rows @ analysis, np.linalg.inv(analysis)
    rank = np.argsort(np.argsort(-abs(coeffs) * np.linalg.norm(synthesis, axis=1)))
    return [1e3 * np.mean(((coeffs * (rank >= terms)) @ synthesis) ** 2) / np.mean(rows**2) for terms in TERMS]


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    counts = {"spectra": [100]} if args.small else {"spectra": [10000, 100, 20], "terrain": [10000]}
    figure, axes = subplots(1, 4, (11, 3), sharex=True)
    panels, rows = iter(axes), []
    for name, x, seen, unseen in data_sets():
        start = jaxbsw.design_basis(x, levels=6)
        for count in counts.get(name, []):
            examples = seen[np.random.default_rng(0).permutation(len(seen))[:count]].astype(float)
            examples, new = examples - examples.mean(0), unseen - examples.mean(0)
            bases = {
                "design_basis": analysis_of(start),
                "principal components": np.linalg.svd(examples, full_matrices=count < SIZE)[2].T,
                "regression": analysis_of(regression(x, examples, start.levels)),
                "learned": analysis_of(jaxbsw.learn(start, examples=examples).wavelet),
            }
            curves, ax = [errors(new, analysis) for analysis in bases.values()], next(panels)
            conditions = [np.linalg.cond(own / np.linalg.norm(own, axis=0)) for own in list(bases.values())[2:]]
            rows.append([name, count, *(curve[2] for curve in curves), *conditions])
            ax.loglog(TERMS, np.transpose(curves), "o-", label=list(bases), markersize=3)
            ax.set(title=f"{name}, {count:,} examples", xlabel=f"terms kept, of {SIZE}")
            ax.set_xticks(TERMS, TERMS)
            ax.set_xticks([], minor=True)
    axes[0].set_ylabel("held-out error, thousandths")
    axes[-1].legend(axes[0].lines, bases, fontsize="small")
    header = ["data", "examples", *bases, "condition: regression", "learned"]
    table(f"Held-out error from {TERMS[2]} of {SIZE} terms", header, rows)
    save(figure, args.output, "from_examples")
    return rows


if __name__ == "__main__":
    main()
