"""Solve a linear model to machine precision."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

DIRECT_UP_TO = 1500  # features; above it, conjugate gradients stand in for the Hessian

Solve = Callable[[np.ndarray], np.ndarray]


def minimise(
    objective: Callable[[np.ndarray], float], local: Callable[[np.ndarray], tuple[np.ndarray, Solve]], size: int
) -> np.ndarray | None:
    """Newton's method. ``local`` gives the gradient, and a function that applies H⁻¹.

    It returns None if no minimum is found, as for separable classes.
    """
    x, last = np.zeros(size), np.inf
    for _ in range(100):
        value, (gradient, solve) = objective(x), local(x)
        move, length = solve(gradient), 1.0
        change = np.linalg.norm(move) / (np.linalg.norm(x) + 1e-8)
        if change < 1e-15 or last / 2 < change < 1e-7:  # what is left is rounding
            return x
        while objective(x - length * move) > value - 1e-4 * length * (gradient @ move) + 1e-14 * value:
            length /= 2
            if length < 1e-12:
                break
        x, last = x - length * move, change
    return None


def newton(rows: Any, derivatives: Callable[[np.ndarray], list[np.ndarray]], l2: np.ndarray) -> np.ndarray | None:
    """Minimise Σ ℓ(rows·x) + ½ Σ l2·x². ``derivatives`` gives ℓ, ℓ′ and ℓ″ for each score."""

    def local(x: np.ndarray) -> tuple[np.ndarray, Solve]:
        _, slopes, curvatures = derivatives(rows @ x)
        return rows.T @ slopes + l2 * x, partial(_solve, rows, curvatures, l2)

    return minimise(lambda x: derivatives(rows @ x)[0].sum() + l2 @ x**2 / 2, local, len(l2))


def conjugate_gradients(product: Solve, diagonal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """H⁻¹g from products with H."""
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-300))
    scaled = linalg.LinearOperator((len(scale),) * 2, lambda v: scale * product(scale * v), dtype=float)
    return scale * linalg.cg(scaled, scale * gradient, rtol=1e-6, maxiter=2000)[0]


def _solve(rows: Any, curvatures: np.ndarray, l2: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """H⁻¹g, with H scaled to a unit diagonal so that the features' units do not matter."""
    size, diagonal = len(l2), (rows * rows).T @ curvatures + l2
    if size > DIRECT_UP_TO:
        return conjugate_gradients(lambda v: rows.T @ (curvatures * (rows @ v)) + l2 * v, diagonal, gradient)
    hessian, scale = np.diag(l2), 1 / np.sqrt(np.maximum(diagonal, 1e-300))
    for start in range(0, rows.shape[0], 4096):
        chunk = rows[start : start + 4096]
        chunk = (chunk.toarray() if sparse.issparse(chunk) else chunk) * np.sqrt(curvatures[start : start + 4096, None])
        hessian += chunk.T @ chunk
    hessian *= scale * scale[:, None]
    return scale * np.linalg.solve(hessian + 1e-15 * size * np.eye(size), scale * gradient)
