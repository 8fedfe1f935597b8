"""One exchange with the neighbours, as modules that act on ``[nodes, …]`` tensors.

Each can be used alone for averaging. Every call is then one step of the network.

>>> import torch
>>> from decentorch import graphs
>>> mix, values = PushSum(graphs.nearest_neighbour(6, 3)), torch.arange(6.0)
>>> for _ in range(100):
...     values = mix(values)
>>> values.round(decimals=3)
tensor([2.5000, 2.5000, 2.5000, 2.5000, 2.5000, 2.5000])
"""

from decentorch.gossip.exchange import ColumnStochastic, DoublyStochastic, Laplacian, RowStochastic
from decentorch.gossip.exchange import Gossip as Gossip
from decentorch.gossip.perron import PerronEstimate
from decentorch.gossip.push_sum import PushSum

__all__ = ["ColumnStochastic", "DoublyStochastic", "Laplacian", "PerronEstimate", "PushSum", "RowStochastic"]
