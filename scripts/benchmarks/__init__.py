"""Benchmarks of decentorch and its peers on the same work."""
