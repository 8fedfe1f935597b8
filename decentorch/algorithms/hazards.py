"""Set-ups that are known to fail, found from the network alone."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import linalg

from decentorch.network import Network
from decentorch.topology import Kind, spectra

# A mode of the mixing matrix with eigenvalue λ evolves by r² − p·r + q = 0. This gives (p, q) from (λ, β).
Polynomial = Callable[[np.ndarray, Any], tuple[np.ndarray, np.ndarray]]


def nesterov(eigenvalue: np.ndarray, beta: Any) -> tuple[np.ndarray, np.ndarray]:
    """r² − (1 + β)λ·r + βλ."""
    return (1 + beta) * eigenvalue, beta * eigenvalue


def heavy_ball(eigenvalue: np.ndarray, beta: Any) -> tuple[np.ndarray, np.ndarray]:
    """r² − (λ + β)·r + β."""
    return eigenvalue + beta, beta + 0 * eigenvalue


def unstable(network: Network, kind: str, polynomial: Polynomial, betas: np.ndarray) -> np.ndarray:
    """For each β, whether some disagreement between the nodes grows instead of dying out."""
    p, q = polynomial(spectra.modes(network.matrix(kind)).astype(complex), betas[:, None])
    root = np.sqrt(p * p - 4 * q)
    return (np.maximum(abs(p + root), abs(p - root)) >= 2).any(-1)


def momentum_cap(name: str, network: Network, kind: str, polynomial: Polynomial, beta: float) -> Iterator[str]:
    """Momentum on the iterates can break consensus. Staying below the cap is necessary, not sufficient."""
    if not beta or network.changing or network.timing:
        return
    betas = np.append(np.arange(0, beta, 0.001), beta)
    fails = unstable(network, kind, polynomial, betas)
    if fails[-1]:
        yield (
            f"{name} with momentum {beta:.3g} cannot reach consensus on {network}, which caps it at about "
            f"{betas[fails.argmax()] - 0.0005:.2f}. Lower the momentum, use weights='lazy', "
            "or use push_pull, whose momentum is local."
        )


def learned_perron(name: str, network: Network) -> Iterator[str]:
    """d_k divides the gradient, and can fall by many orders of magnitude before it recovers."""
    n, matrix = network.nodes, linalg.matrix_power(network.planned(0).matrix(Kind.ROW), network.rounds)
    remedy = "Set exact_perron=True on the algorithm object, or use a method such as push_pull."
    watched = np.unique(np.linspace(0, n - 1, 64).astype(int))
    columns, lowest = np.zeros((n, len(watched))), np.ones(len(watched))
    columns[watched, np.arange(len(watched))] = 1
    for _ in range(min(n, 300)):
        columns = matrix @ columns
        lowest, before = np.minimum(lowest, columns[watched, np.arange(len(watched))]), lowest
        if np.array_equal(lowest, before):
            break
    if (lowest < 1e-3 * network.perron()[watched]).any():
        yield (
            f"{name} divides gradients by a learned Perron estimate, which on {network} falls to "
            f"{lowest.min():.0e} before it recovers, so the iterates will explode. {remedy}"
        )
    elif n > 2000:
        yield f"{name} learns the Perron vector in an n × n state of {8e-9 * n * n:.2g} GB. {remedy}"
