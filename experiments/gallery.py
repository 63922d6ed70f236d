"""Scaling functions and wavelets of orders 1 to 4 on an uneven grid, with those at the ends."""

import numpy as np
from helpers.report import parser, save, subplots, table
from helpers.signals import grid

import jaxbsw


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    knots = grid("jittered", 21 if args.small else 41, np.random.default_rng(3))
    figure, axes = subplots(4, 2, (11, 8), sharex=True)
    rows = []
    for order, (left, right) in enumerate(axes, 1):
        w = jaxbsw.design(knots, order, levels=2)
        scaling, wavelets = map(len, jaxbsw.coefficient_positions(w)[:2])
        jaxbsw.plot.basis(w, "scaling", ax=left).set_ylabel(f"order {order}")
        jaxbsw.plot.basis(w, "wavelet", indices=[0, wavelets // 2, -1], ax=right)
        rows.append([order, scaling, wavelets, w.bandwidth, w.moments, float(jaxbsw.variance_propagation(w)[-1])])
    axes[0, 0].set_title("Scaling functions")
    axes[0, 1].set_title("The first, a middle and the last wavelet")
    header = ["order", "scaling functions", "wavelets", "bandwidth", "moments", "kappa_F"]
    table(f"Level 2 of {len(knots)} knots", header, rows)
    save(figure, args.output, "gallery")
    return rows


if __name__ == "__main__":
    main()
