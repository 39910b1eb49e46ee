"""`progress=True`: a bar whose length is the share of the digits asked for that are reached."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, Self

Observer = Callable[[int, float], None]  # takes the steps so far and the optimality

_FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"


class Progress:
    """Shows nothing unless `wanted`."""

    def __init__(self, wanted: bool, rtol: float, columns: int = 1) -> None:
        self._rtol, self._shares = rtol, [0.0] * columns
        self._bar: Any = None
        if wanted:
            with warnings.catch_warnings():  # a notebook without widgets gets the plain bar
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm

            self._bar = tqdm(total=1.0, desc="preparing", bar_format=_FORMAT, miniters=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def observer(self, column: int = 0) -> Observer | None:
        return None if self._bar is None else functools.partial(self._show, column)

    def _show(self, column: int, steps: int, optimality: float) -> None:
        if optimality <= self._rtol:
            self._shares[column] = 1.0
        elif optimality < 1:
            digits = math.log(optimality) / math.log(max(self._rtol, 1e-16))
            self._shares[column] = max(self._shares[column], min(digits, 0.99))
        which = f"column {column}: " if len(self._shares) > 1 else ""
        self._bar.set_description_str(
            f"{which}optimality {optimality:.1e}, goal {self._rtol:.0e}, step {steps}",
            refresh=False,
        )
        self._bar.n = sum(self._shares) / len(self._shares)
        self._bar.update(0)
