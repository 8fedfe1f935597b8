"""Solve a linear model to machine precision."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

DIRECT_UP_TO = 1500  # features; above it, conjugate gradients stand in for the Hessian


def newton(rows: Any, derivatives: Callable[[np.ndarray], list[np.ndarray]], l2: np.ndarray) -> np.ndarray | None:
    """Minimise Σ ℓ(rows·x) + ½ Σ l2·x², or return None if no minimum is found, as for separable classes.

    ``derivatives`` gives ℓ, ℓ′ and ℓ″ for each score.
    """

    def objective(x: np.ndarray) -> float:
        return derivatives(rows @ x)[0].sum() + l2 @ x**2 / 2

    x, last = np.zeros(rows.shape[1]), np.inf
    for _ in range(100):
        values, slopes, curvatures = derivatives(rows @ x)
        gradient, value = rows.T @ slopes + l2 * x, values.sum() + l2 @ x**2 / 2
        move, length = _solve(rows, curvatures, l2, gradient), 1.0
        size = np.linalg.norm(move) / (np.linalg.norm(x) + 1e-8)
        if size < 1e-15 or last / 2 < size < 1e-7:  # what is left is rounding
            return x
        while objective(x - length * move) > value - 1e-4 * length * (gradient @ move) + 1e-14 * value:
            length /= 2
            if length < 1e-12:
                break
        x, last = x - length * move, size
    return None


def _solve(rows: Any, curvatures: np.ndarray, l2: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """H⁻¹g, with H scaled to a unit diagonal so that the features' units do not matter."""
    size = len(l2)
    scale = 1 / np.sqrt(np.maximum((rows * rows).T @ curvatures + l2, 1e-300))
    if size > DIRECT_UP_TO:

        def product(v: np.ndarray) -> np.ndarray:
            return scale * (rows.T @ (curvatures * (rows @ (scale * v))) + l2 * scale * v)

        return (
            scale
            * linalg.cg(linalg.LinearOperator((size, size), product), scale * gradient, rtol=1e-6, maxiter=2000)[0]
        )
    hessian = np.diag(l2)
    for start in range(0, rows.shape[0], 4096):
        chunk = rows[start : start + 4096]
        chunk = (chunk.toarray() if sparse.issparse(chunk) else chunk) * np.sqrt(curvatures[start : start + 4096, None])
        hessian += chunk.T @ chunk
    hessian *= scale * scale[:, None]
    return scale * np.linalg.solve(hessian + 1e-15 * size * np.eye(size), scale * gradient)
