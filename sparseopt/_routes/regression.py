"""Jacobi for the matrices of regressions: with dense covariates, eliminated columns, or both."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._driver.krylov import Krylov, Watch
from .._driver.run import Run
from .._ext.dense_columns import MOST_COLUMNS
from .._ext.effects import Effects
from .._ext.operators import Operator
from .._lazy import lazy
from .._problems.least_squares import LeastSquaresProblem
from .._result import Status
from .._types import Array, Vector
from .column_groups import ColumnGroups, column_groups
from .common_shifts import MOST_SHIFTS, CommonShifts
from .dense_block import DenseBlock
from .group_absorption import GroupAbsorption
from .iterative import Iterative
from .network import Network, NetworkFactor, beside_jacobi
from .schur import AbsorbedKrylov, SchurComplement

_MOST_NETWORKS = 7
_FEWEST_LEVELS = 20  # of a network; fewer cost at most as many steps


class Regression(Iterative):
    """With an exact block for the dense columns, if there are any."""

    def __init__(
        self, M: Operator | None, block: DenseBlock | None, label: str, detail: str
    ) -> None:
        self.block = block
        self.dense: list[int] = [] if block is None else block.dense.tolist()
        if block is not None:
            count = len(block.dense)
            detail += f" and an exact block for {count} dense column{'s' * (count > 1)}"
        super().__init__("normal_cg", M, label, detail)

    @property
    def least_singular_value(self) -> float:
        """Of those that its set-up has shown, and that may hide a large error in x."""
        return math.inf if self.block is None else self.block.least_singular_value

    def attempt(self, run: Run, watch: Watch | None) -> Status | None:
        run.least_singular_value = min(run.least_singular_value, self.least_singular_value)
        return super().attempt(run, watch)


class Elimination:
    """What the routes that eliminate the same `count` columns share. It is set up on first use."""

    def __init__(
        self,
        problem: LeastSquaresProblem,
        effects: Effects,
        count: int,
        detail: str,
        eliminate: Callable[[], SchurComplement],
    ) -> None:
        self.problem, self._effects, self._eliminate = problem, effects, eliminate
        self.count, self.detail = count, detail
        self.networks: list[Network] | None = None

    @lazy
    def schur(self) -> SchurComplement:
        return self._eliminate()

    @lazy
    def shifts(self) -> CommonShifts:
        effects = self._effects.in_turn(MOST_COLUMNS + MOST_SHIFTS)
        if not effects and isinstance(self.schur, GroupAbsorption):  # whose members alternate
            effects = self._effects.largest(MOST_SHIFTS)
        return CommonShifts(self.problem, self.schur, effects)

    def networks_beside(self, dense: list[int]) -> list[Network]:
        if self.networks is None:
            self.networks = [
                Network(self.schur, places, self.problem.resources)
                for effect in self._effects.largest(1 + _MOST_NETWORKS)
                if len(places := self.schur.places(effect)) >= max(_FEWEST_LEVELS, len(effect) / 2)
                and not any(column in effect for column in dense)
            ]
        return self.networks


class Absorbing(Regression):
    """With some columns eliminated. `factors` serve some of the other effects."""

    def __init__(
        self,
        elimination: Elimination,
        block: DenseBlock | None,
        factors: Sequence[NetworkFactor] = (),
        groups: ColumnGroups | None = None,
    ) -> None:
        self._elimination, self.eliminated, self._groups = elimination, elimination.count, groups
        self._factors, self.factor_entries = factors, sum(each.entries for each in factors)
        details = [each.detail for each in factors] or ["Jacobi"]
        if groups is not None and len(groups.followers):
            details.append(groups.detail)
        super().__init__(None, block, "ichol" if factors else "jacobi", ", ".join(details))
        self.description += f", once {elimination.detail} eliminated"
        self.can_batch = False

    @property
    def least_singular_value(self) -> float:
        least = min(super().least_singular_value, self._elimination.schur.least_singular_value)
        return least if self._groups is None else min(least, self._groups.least_singular_value)

    @property
    def step_share(self) -> float:
        return self._elimination.schur.step_share

    @property
    def networks(self) -> list[Network]:
        """Of the other effects, for as long as they may still be factored."""
        return self._elimination.networks_beside(self.dense)

    @property
    def direction(self) -> Vector:
        """The latest of CG, without what the groups take care of."""
        direction = self._elimination.schur.direction
        return direction if self._groups is None else self._groups.on_leaders(direction)

    def with_factors(self, further: Sequence[NetworkFactor]) -> "Absorbing":
        return Absorbing(self._elimination, self.block, [*self._factors, *further], self._groups)

    def with_groups(self, leaders: Array) -> "Absorbing | None":
        leaders = _set_apart(leaders, self.dense, self.dense)  # they have their block
        problem, schur = self._elimination.problem, self._elimination.schur
        groups = column_groups(problem, schur, leaders, always=False)
        return groups and Absorbing(self._elimination, self.block, self._factors, groups)

    def _krylov(self, run: Run, watch: Watch | None) -> Krylov:
        run.in_row_space, schur = False, self._elimination.schur
        M = beside_jacobi(schur.jacobi, self._factors, self._groups)
        M = self._elimination.shifts.added_to(M)
        return AbsorbedKrylov(run, schur, M, watch)


def _set_apart(leaders: Array, dense: list[int], own_leaders: list[int]) -> Array:
    if dense:
        leaders = np.where(
            np.isin(leaders, dense), np.arange(len(leaders), dtype=np.int32), leaders
        )
        leaders[dense] = own_leaders
    return leaders


def absorbing_groups(
    problem: LeastSquaresProblem, effects: Effects, leaders: Array, members: Array, dense: list[int]
) -> Absorbing:
    """Eliminates the groups of these `members`. The `dense` columns are a group like any other."""
    schur = GroupAbsorption(problem, leaders, members)
    detail = f"{len(members):,} columns in {schur.group_count:,} groups are"
    groups = column_groups(problem, schur, _set_apart(leaders, dense, dense[:1]), always=True)
    elimination = Elimination(problem, effects, len(members), detail, lambda: schur)
    return Absorbing(elimination, None, groups=groups)
