"""Turn modules into ``[nodes, parameters]`` tensors and back, and honour torch's contracts."""
