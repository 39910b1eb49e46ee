"""Finds out about a problem what the policy asks for, and no more."""

import math

from .._direct import cholmod
from .._direct.cholesky import Cholesky
from .._direct.sparse_qr import has_spqr
from .._preconditioners.incomplete import is_laplacian_like
from .._problems.base import Problem
from .._problems.least_squares import LeastSquaresProblem
from . import costs
from .costs import Estimates, Kind
from .policy import Action, Decision


class Survey:
    def __init__(self, problem: Problem) -> None:
        assert problem.source is not None and problem.matrix is not None
        self._problem, self._source, self._nonzeros = problem, problem.source, problem.matrix.nnz
        self._least_squares = isinstance(problem, LeastSquaresProblem)
        self.laplacian_like: bool | None = None
        self._dearer_than = self._least_entries = 0.0

    @property
    def cholesky(self) -> Cholesky:
        source = self._source
        if source.cholesky is None:
            source.cholesky = Cholesky(source.form(), source.bandwidth, self._problem.threads)
        return source.cholesky

    @property
    def has_factor(self) -> bool:
        """Whether the transposed problem has already paid for one."""
        return self._source.cholesky is not None and self._source.cholesky.shift is not None

    def estimates(self, *, for_qr: bool = False) -> Estimates:
        source, cholesky = self._source, self._source.cholesky
        analysis = cholesky.analysis if cholesky else None
        return Estimates(
            rows=self._problem.operator.rows,
            cols=self._problem.operator.cols,
            nonzeros=self._nonzeros,
            threads=self._problem.threads,
            least_squares=self._least_squares,
            size=source.size,
            bandwidth=source.bandwidth,
            entries=source.entries,
            pairs=source.pairs,
            dense_rows=0 if source.dense_rows is None else source.dense_rows.shape[0],
            formed=source.formed is not None,
            laplacian_like=self.laplacian_like,
            factor_entries=analysis.entries if analysis else self._least_entries,
            factor_flops=analysis.flops if analysis else 0.0,
            ordered=analysis is not None,
            dearer_than=self._dearer_than,
            dissected=bool(cholesky and cholesky.dissected),
            has_cholmod=cholmod.library() is not None,
            has_spqr=for_qr and has_spqr(),
        )

    def learn(self, decision: Decision, estimates: Estimates) -> str:
        """Carry out an action other than BUILD. Returns a line for the plan, or nothing."""
        if decision.action is Action.FORM:
            entries = self._source.form().entries
            if not self._least_squares:
                return ""
            apart = f", with {estimates.dense_rows} dense rows set apart" * bool(
                estimates.dense_rows
            )
            product = "A'A" if estimates.size == estimates.cols else "A A'"
            return f"Formed {product}: {entries:,} entries in one triangle{apart}."
        if decision.action is Action.CLASSIFY:
            self.laplacian_like = is_laplacian_like(self._source.form())
            return ""
        if decision.action is Action.DISSECT:
            self.cholesky.dissect()
        elif not self._order(decision, estimates):
            return (
                "Gave the ordering up: a sparse factor would be too large or too slow"
                f" (over {self._least_entries:,.0f} entries)."
            )
        analysis = self.cholesky.analysis
        assert analysis is not None
        return (
            f"Ordered by {analysis.name}: the factor would have {analysis.entries:,.0f} entries"
            f" and take {analysis.flops:.2g} flops."
        )

    def _order(self, decision: Decision, estimates: Estimates) -> bool:
        memory = self._problem.resources.memory
        budget = decision.rival_work if decision.option.kind is Kind.SPARSE else math.inf
        # Beyond these, even nested dissection could not bring the factor within reach.
        flops = budget / costs.work_per_flop(estimates) / costs.DISSECTED_SHARE
        entries = math.inf if memory.fits(7.0 * estimates.size**2) else memory.limit / 8
        if self.cholesky.order(flops, entries, budget / costs.ORDER_PER_VISIT) is not None:
            return True
        self._least_entries = self.cholesky.entries_so_far
        if self._least_entries <= entries:
            self._dearer_than = budget
        return False
