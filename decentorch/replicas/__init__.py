"""n copies of a module as one. Nothing here knows of optimizers."""
