"""Solve a linear model to machine precision."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

DIRECT_UP_TO = 1500  # features; above it, conjugate gradients stand in for the Hessian

Solve = Callable[[np.ndarray, np.ndarray], np.ndarray]  # H⁻¹g within the coordinates of a mask
Local = Callable[[np.ndarray], tuple[np.ndarray, Solve]]


def minimise(smooth: Callable[[np.ndarray], float], local: Local, l1: np.ndarray) -> np.ndarray | None:
    """Newton's method on smooth(x) + Σ l1·|x|. ``local`` gives the gradient at a point, and solves with the Hessian.

    With an L1 term, each step keeps to one orthant. It returns None if no minimum is found, as for separable classes.
    """

    def objective(x: np.ndarray) -> float:
        return smooth(x) + l1 @ abs(x)

    x, last = _roughly(smooth, local, l1) if l1.any() else np.zeros(len(l1)), np.inf
    for _ in range(100):
        value, (signs, slope, move), length = objective(x), _direction(x, *local(x), l1), 1.0
        change = np.linalg.norm(move) / (np.linalg.norm(x) + 1e-8)
        flat = l1.any() and abs(slope[move != 0]).max(initial=0) < 1e-12 * l1.max()  # the optimum need not be unique
        if flat or change < 1e-15 or last / 2 < change < 1e-7:  # what is left is rounding
            return x
        while True:
            new = np.where((l1 > 0) & ((x - length * move) * signs < 0), 0, x - length * move)
            if objective(new) <= value - 1e-4 * slope @ (x - new) + 1e-14 * value or (length := length / 2) < 1e-12:
                break
        x, last = new, change
    return None


def _direction(x: np.ndarray, gradient: np.ndarray, solve: Solve, l1: np.ndarray) -> tuple[np.ndarray, ...]:
    """The orthant, the slope in it, and the move. A zero stays unless both its slope and the move lead away."""
    signs, move = np.where(x, np.sign(x), -np.sign(gradient)), np.zeros(len(x))
    slope, free = gradient + l1 * signs, (x != 0) | (abs(gradient) > l1) | (l1 == 0)
    while free.any():
        move[free] = solve(slope[free], free)
        if not (wrong := (l1 > 0) & (x == 0) & (move * signs > 0)).any():
            break
        free, move = free & ~wrong, np.zeros(len(x))
    return signs, slope, move


def _roughly(smooth: Callable[[np.ndarray], float], local: Local, l1: np.ndarray) -> np.ndarray:
    """A start that has nearly the right zeros, by L-BFGS-B on x = u − v with u, v ≥ 0."""
    from scipy.optimize import Bounds, minimize

    def both(parts: np.ndarray) -> tuple[float, np.ndarray]:
        u, v = np.split(parts, 2)
        gradient = local(u - v)[0]
        return smooth(u - v) + l1 @ (u + v), np.concatenate([l1 + gradient, l1 - gradient])

    options = {"maxiter": 1000, "ftol": 1e-13, "gtol": 1e-9}
    found = minimize(both, np.zeros(2 * len(l1)), jac=True, method="L-BFGS-B", bounds=Bounds(0), options=options)
    return np.subtract(*np.split(found.x, 2))


def newton(
    rows: Any, derivatives: Callable[[np.ndarray], list[np.ndarray]], l2: np.ndarray, l1: Any = 0.0
) -> np.ndarray | None:
    """Minimise Σ ℓ(rows·x) + ½ Σ l2·x² + Σ l1·|x|. ``derivatives`` gives ℓ, ℓ′ and ℓ″ for each score."""

    def local(x: np.ndarray) -> tuple[np.ndarray, Solve]:
        _, slopes, curvatures = derivatives(rows @ x)

        def solve(gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
            return _solve(rows if free.all() else rows[:, np.flatnonzero(free)], curvatures, l2[free], gradient)

        return rows.T @ slopes + l2 * x, solve

    return minimise(lambda x: derivatives(rows @ x)[0].sum() + l2 @ x**2 / 2, local, np.broadcast_to(l1, len(l2)))


def conjugate_gradients(product: Callable[..., np.ndarray], diagonal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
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
