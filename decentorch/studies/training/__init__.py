"""Train a classifier with several methods: the study behind ``decentorch train``."""

from decentorch.studies.training.loop import Job, Method, train

__all__ = ["Job", "Method", "train"]
