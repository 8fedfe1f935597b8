"""Simulate, tune, score and compare methods on a problem's own gradients."""
