"""Training without a server: n nodes talk only to their neighbours, and all reach the common optimum."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from decentorch import algorithms, checkpoint, data, errors, files, gossip, graphs, links, problems, weights
    from decentorch.network import Network
    from decentorch.optim.optimizer import DecentralizedOptimizer
    from decentorch.optim.replicas import Replicas
    from decentorch.studies.comparison import Entry, compare
    from decentorch.studies.logger import Logger
    from decentorch.studies.plots import draw_runs
    from decentorch.studies.results import Run, load_results
    from decentorch.studies.simulation import Simulation
    from decentorch.studies.tuning import tune
    from decentorch.transport import local_nodes

__all__ = [
    "DecentralizedOptimizer",
    "Entry",
    "Logger",
    "Network",
    "Replicas",
    "Run",
    "Simulation",
    "algorithms",
    "checkpoint",
    "compare",
    "data",
    "draw_runs",
    "errors",
    "files",
    "gossip",
    "graphs",
    "links",
    "load_results",
    "local_nodes",
    "problems",
    "tune",
    "weights",
]

# Names load on first use, so that `decentorch --help` does not wait for torch.
_HOMES = {
    "DecentralizedOptimizer": "optim.optimizer",
    "Entry": "studies.comparison",
    "Logger": "studies.logger",
    "Network": "network",
    "Replicas": "optim.replicas",
    "Run": "studies.results",
    "Simulation": "studies.simulation",
    "compare": "studies.comparison",
    "draw_runs": "studies.plots",
    "load_results": "studies.results",
    "local_nodes": "transport",
    "tune": "studies.tuning",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'decentorch' has no attribute {name!r}")
        module = importlib.import_module(f"decentorch.{_HOMES.get(name, name)}")
        globals()[name] = value = getattr(module, name) if name in _HOMES else module
        return value


def __dir__() -> list[str]:
    return __all__
