"""Objectives F = (1/n) Σ f_i for ``compare`` and ``tune``: built-in ones with their optimum, and your own."""

from decentorch.problems.base import Problem
from decentorch.problems.instances import mnist_logistic, synthetic_logistic
from decentorch.problems.linear import LeastSquares, Logistic, SmoothHinge
from decentorch.problems.objective import Objective
from decentorch.problems.scalar import NonConvex, Quartic
from decentorch.problems.softmax import Softmax

__all__ = [
    "LeastSquares",
    "Logistic",
    "NonConvex",
    "Objective",
    "Problem",
    "Quartic",
    "SmoothHinge",
    "Softmax",
    "mnist_logistic",
    "synthetic_logistic",
]
