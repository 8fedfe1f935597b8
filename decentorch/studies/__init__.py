"""Whole experiments: ``comparing`` on convex problems, ``training`` a classifier, and ``reporting`` on either."""

from functools import partial

from decentorch.compat.paths import submodule

__getattr__ = partial(submodule, __name__)
