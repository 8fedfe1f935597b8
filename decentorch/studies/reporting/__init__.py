"""Store runs, and show them in tables, figures and TensorBoard."""
