"""Centralized baselines: the same rules on a single node that sees the gradient of F."""

from decentorch import algorithms
from decentorch.algorithms import AB, ABM, ABN, Algorithm


class Central:
    """Marks a method that runs on one node."""


class GradientDescent(Central, AB):
    """x⁺ = x − α∇F(x)."""

    name = "central_gd"


class HeavyBall(Central, ABM):
    """x⁺ = x − α∇F(x) + β(x − x⁻)."""

    name, contains = "central_heavy_ball", GradientDescent


class Nesterov(Central, ABN):
    """y⁺ = x − α∇F(x);  x⁺ = y⁺ + β(y⁺ − y)."""

    name, contains = "central_nesterov", GradientDescent


_NAMES = algorithms.BY_NAME | {method.name: method for method in (GradientDescent, HeavyBall, Nesterov)}


def as_method(algorithm: str | Algorithm | type[Algorithm]) -> Algorithm:
    """Accept any method that a study can run, the centralized ones included."""
    return algorithms.as_algorithm(algorithm, _NAMES)
