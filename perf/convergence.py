"""Draws how the methods of `minimize_quadratic` converge: python -m perf.convergence [FILE]."""

from __future__ import annotations

import sys
import warnings

import numpy as np
from matplotlib.figure import Figure

import sparseopt as so
from sparseopt import gallery


def main(file: str = "docs/convergence.png") -> None:
    warnings.simplefilter("ignore", so.ConvergenceWarning)
    Q = gallery.poisson_2d(40)
    q = np.random.default_rng(0).standard_normal(1600)
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, preconditioner, steps in zip(panels, ("jacobi", "ichol"), (700, 70), strict=True):
        for method in ("steepest", "barzilai_borwein", "nesterov", "heavy_ball", "cg"):
            result = so.minimize_quadratic(
                Q, q, method=method, preconditioner=preconditioner, maxiter=steps
            )
            axes.semilogy(result.history, label=method, linewidth=1.2)
        axes.set(
            title=f'preconditioner="{preconditioner}"',
            xlabel="steps, one product each",
            ylim=(1e-10, 1e2),
        )
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("‖gradient‖ / ‖q‖")
    panels[1].legend()
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
