"""`Result.plot`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._types import Vector

_FLOOR = 1e-17  # stands for an exact zero on the logarithmic axis


def new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plotting needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(7, 4), layout="constrained")[1]


def draw(
    axes: Any, histories: Sequence[Vector], routes: Sequence[tuple[int, str]], title: str
) -> None:
    for history in histories:
        marker = "o" if len(history) <= 30 else None
        axes.semilogy(np.maximum(history, _FLOOR), marker=marker, markersize=4, linewidth=1.4)
    for number, (step, name) in enumerate(routes):
        if number:
            axes.axvline(step, color="0.45", linestyle="--", linewidth=1)
        axes.annotate(
            name,
            (step, 1),
            xycoords=("data", "axes fraction"),
            xytext=(5, -12 * (1 + number % 6)),
            textcoords="offset points",
            color="0.25",
            fontsize=9,
        )
    axes.set(xlabel="step", ylabel="optimality", title=title)
    axes.margins(y=0.12)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.25)
