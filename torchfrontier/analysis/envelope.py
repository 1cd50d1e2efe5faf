"""The lowest linear function that lies on or above some values (O'Donnell, Rao and Battese 2008)."""

from typing import Literal

import numpy as np
from scipy import linalg, optimize


def envelopes(x: np.ndarray, values: np.ndarray, weights: np.ndarray, method: Literal["lp", "qp"]) -> np.ndarray:
    """Coefficients [case, column] on x [row, column], whose first is a constant, for each of the values [case, row].

    "lp" minimises the weighted sum of the gaps, and "qp" that of their squares. Both work on orthonormal columns and on
    what least squares leaves of the values, so that the solvers' tolerances mean the same in any units.
    """
    root = np.sqrt(weights / weights.sum())
    triangle = np.linalg.qr(x * root[:, None], "r")
    basis = linalg.solve_triangular(triangle, x.T, trans="T")  # [column, row]
    fitted = values * root**2 @ basis.T
    left = values - fitted @ basis
    sizes = np.abs(left).max(1, keepdims=True).clip(1e-100)
    solve = _least_gap if method == "lp" else _least_squared_gap
    moves = np.stack([solve(basis, one, root**2) for one in left / sizes])
    return np.asarray(linalg.solve_triangular(triangle, (fitted + sizes * moves).T, check_finite=False).T)


def _least_gap(basis: np.ndarray, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """By the dual, which has a constraint for each column and not for each row."""
    found = optimize.linprog(-values, A_eq=basis, b_eq=basis @ shares, method="highs-ds", options={"presolve": False})
    return np.asarray(-found.eqlin.marginals) if found.success else np.full(len(basis), np.nan)


def _least_squared_gap(basis: np.ndarray, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The shortest move that clears every row, by non-negative least squares (Lawson and Hanson 1974, ch. 23)."""
    matrix, target = np.vstack([basis, values]), np.eye(len(basis) + 1)[-1]
    residual = matrix @ optimize.nnls(matrix, target)[0] - target
    return np.asarray(-residual[:-1] / residual[-1])
