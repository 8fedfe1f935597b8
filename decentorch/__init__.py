"""Training without a server."""
