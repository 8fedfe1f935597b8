"""torch's optimizer contract, over modules laid out as ``[nodes, parameters]`` tensors."""
