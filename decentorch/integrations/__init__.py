"""Gossip in place of DDP, under Lightning, transformers' ``Trainer`` and Accelerate. Each is an optional extra."""
