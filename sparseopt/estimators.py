"""A scikit-learn estimator. It needs the extra ``[sklearn]``."""

import math
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "sparseopt.estimators needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

from ._input import arguments
from ._least_squares import lstsq
from ._result import Result
from ._types import Array, MatrixLike, Vector

__all__ = ["SparseRidge"]


def _sample_weights(given: MatrixLike, rows: int) -> Vector | None:
    if given is None:
        return None
    given = np.asarray(given)
    given = np.full(rows, given) if given.ndim == 0 else given
    weights = arguments.vector("sample_weight", given.astype(np.float64), rows, "samples")
    if weights.ndim != 1 or weights.min() < 0 or not weights.any():
        raise ValueError(
            "sample_weight must be a vector with no negative entry, and not all weights zero"
        )
    return weights


def _centre(X: Array, shares: Vector) -> Array:
    """Taking off one row first makes a constant column exactly zero, and keeps the rounding of a
    large mean from becoming a direction to fit."""
    shifted = X - X[np.argmax(shares)]
    shifted -= shares @ shifted
    return shifted


def _with_full_columns_centred(X: sparse.csr_array, shares: Vector) -> tuple[Any, Vector]:
    """Only a column that is mostly nonzero can have a mean that dwarfs its spread, and centring
    it fills little. Returns the matrix and the means that remain."""
    is_full = 2 * np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0]
    remaining = np.where(is_full, 0.0, shares @ X)
    if not is_full.any():
        return X, remaining
    full, rest = np.flatnonzero(is_full), np.flatnonzero(~is_full)
    blocks = [sparse.csr_array(_centre(X[:, full].toarray(), shares)), X[:, rest]]
    joined = sparse.csr_array(sparse.hstack(blocks, format="csr"))
    return joined[:, np.argsort(np.concatenate([full, rest]))], remaining


def _centred(X: sparse.csr_array, means: Vector) -> LinearOperator:
    return LinearOperator(
        X.shape,
        matvec=lambda v: X @ v.ravel() - means @ v.ravel(),
        rmatvec=lambda u: X.T @ u.ravel() - means * u.sum(),
        dtype=np.float64,
    )


class SparseRidge(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Minimises ``sum(sample_weight * (y - X w - c)^2) + alpha ||w||^2``.

    The intercept c is not penalised, and sparse X is centred implicitly, so it stays sparse.

    Parameters
    ----------
    alpha : float
        Zero is allowed: where w is then not unique, it is the one of least norm.
    fit_intercept : bool
    rtol, maxiter, threads
        As for `sparseopt.lstsq`.

    Attributes
    ----------
    coef_ : array of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or array of shape (n_targets,)
    n_iter_ : int
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        rtol: float = 1e-13,
        maxiter: int | None = None,
        threads: int | None = None,
    ) -> None:
        self.alpha, self.fit_intercept = alpha, fit_intercept
        self.rtol, self.maxiter, self.threads = rtol, maxiter, threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _lstsq(self, A: MatrixLike, y: Array, weights: Vector | None, **options: Any) -> Result:
        limits: dict[str, Any] = {"rtol": self.rtol, "maxiter": self.maxiter}
        result = lstsq(A, y, weights=weights, threads=self.threads, **limits, **options)
        self.n_iter_ += result.iterations
        return result

    def _fit_sparse(
        self, X: sparse.csr_array, y: Array, weights: Vector | None, shares: Vector, damp: float
    ) -> Array:
        """An undamped column of ones centres the others, and leaves every route open."""
        X, means = _with_full_columns_centred(X, shares)
        rows, cols = X.shape
        penalty = damp * sparse.eye_array(cols if damp else 0, cols)
        blocks: Any = [[X, sparse.csr_array(np.ones((rows, 1)))], [penalty, None]]
        A = sparse.block_array(blocks, format="csr")
        padded = np.concatenate([y, np.zeros((penalty.shape[0], *y.shape[1:]))])
        all_weights = None if weights is None else np.append(weights, np.ones(penalty.shape[0]))
        w = self._lstsq(A, padded, all_weights, min_norm=False).x[:cols]
        if damp:
            return w
        # The least norm is that of w alone, without the intercept.
        return self._lstsq(_centred(X, means), y, weights, x0=w, min_norm=True).x

    def fit(self, X: MatrixLike, y: MatrixLike, sample_weight: MatrixLike = None) -> Self:
        damp = math.sqrt(arguments.nonnegative("alpha", self.alpha))
        has_intercept = arguments.optional_flag("fit_intercept", self.fit_intercept)
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, multi_output=True, y_numeric=True
        )
        y = arguments.vectors("y", y, X.shape[0], "samples").astype(np.float64)
        weights = _sample_weights(sample_weight, X.shape[0])
        if weights is not None and not weights.all():
            X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        shares = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
        means, level = (shares @ X, shares @ y) if has_intercept else (np.zeros(X.shape[1]), 0.0)
        self.n_iter_ = 0
        if has_intercept and not isinstance(X, np.ndarray):
            w = self._fit_sparse(sparse.csr_array(X), y - level, weights, shares, damp)
        else:
            A = _centre(X, shares) if has_intercept else X
            w = self._lstsq(A, y - level, weights, damp=damp, min_norm=None if damp else True).x
        self.intercept_ = level - means @ w
        self.coef_ = w[:, 0] if w.shape[1:] == (1,) else w.T  # as for Ridge
        return self

    def predict(self, X: MatrixLike) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_
