"""The progress bar and the plot."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import sparseopt as so
from sparseopt import gallery

A, B = gallery.gradient_3d(30)


@pytest.mark.parametrize("b", [B, np.column_stack([B, B**2])], ids=["vector", "matrix"])
def test_the_bar_ends_at_the_accuracy_reached(b, capsys):
    result = so.lstsq(A, b, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    final = (result.columns or [result])[-1]
    assert "100%" in last and f"optimality {final.optimality:.1e}" in last
    assert np.array_equal(result.x, so.lstsq(A, b).x) and not capsys.readouterr().err


def test_an_unfinished_bar_shows_the_share_of_digits(capsys):
    with pytest.warns(so.ConvergenceWarning):
        result = so.solve(
            gallery.poisson_3d(30), np.ones(27000), maxiter=9, progress=True, method="minres"
        )
    share = int(capsys.readouterr().err.split("\r")[-1].split("%")[0])
    assert share == pytest.approx(-10 * np.log10(result.optimality), abs=1)


def test_the_plot_marks_changes_of_route():
    result = so.lstsq(A, B)
    axes = result.plot(Figure().subplots())
    history, change = axes.lines
    assert np.array_equal(history.get_ydata(), result.history) and axes.get_yscale() == "log"
    assert [text.get_text() for text in axes.texts] == ["cgls with jacobi", "cgls with multigrid"]
    assert f"after {change.get_xdata()[0]} steps" in str(result.plan)
