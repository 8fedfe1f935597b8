"""A job with no master, which outlives any of its processes. ``docs/architecture.md`` describes the protocol."""
