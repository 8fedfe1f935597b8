"""Turn the flags that both commands take into objects."""

import math
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import torch

from decentorch import graphs, links
from decentorch.algorithms import Algorithm
from decentorch.cli.flags import Flags
from decentorch.cli.output import new_folder as new_folder
from decentorch.cli.output import say
from decentorch.cli.output import show as show
from decentorch.errors import InputError, lookup, whole
from decentorch.files.graphs import Mixing, graph_in, mixing_in, require_connected
from decentorch.files.source import Source
from decentorch.network import Network
from decentorch.tools import memory
from decentorch.topology import node_labels
from decentorch.weights import balance

FILE_FLAGS = ("label", "classes", "ignore", "categorical", "missing", "header", "decimal")


class _FiniteTime(NamedTuple):
    """Stands in for a graph where the weights are part of it."""

    n: int
    degree: int


def _grid(n: int) -> nx.Graph:
    rows = max(each for each in range(1, math.isqrt(n) + 1) if n % each == 0)
    return graphs.grid(rows, n // rows)


def _nearest(n: int, k: Any, seed: int) -> nx.Graph:
    usual = min(n - 1, max(3, min(n // 4 + 1, 8), math.ceil(1.4 * math.log(n))))
    return graphs.nearest_neighbour(n, usual if k is None else k, seed=seed) if n > 1 else graphs.complete(1)


_FIXED: dict[str, Callable[[int], Any]] = {
    "ring": graphs.ring,
    "directed-ring": lambda n: graphs.ring(n, directed=True),
    "exponential": graphs.exponential,
    "one-peer-exponential": graphs.one_peer_exponential,
    "complete": graphs.complete,
    "star": graphs.star,
    "grid": _grid,
}
_WITH_NUMBER: dict[str, Callable[[int, Any, int], nx.Graph]] = {
    "erdos-renyi": lambda n, p, seed: graphs.erdos_renyi(
        n, min(1, 2 * math.log(n + 1) / n) if p is None else p, seed=seed
    ),
    "nearest-neighbour": _nearest,
    "finite-time": lambda n, degree, _: _FiniteTime(n, 1 if degree is None else degree),
}
_LINKS: dict[str, Callable[[Any], links.Link]] = {
    "logbits": links.LogBits,
    "stochastic": links.StochasticBits,
    "topk": links.TopK,
    "randk": links.RandomK,
    "log": links.LogQuantizer,
    "uniform": links.UniformQuantizer,
    "clip": links.Clip,
}


def _split(flag: str, text: str) -> tuple[str, Any]:
    """NAME or NAME:NUMBER."""
    name, _, number = text.partition(":")
    try:
        value = None if not number else int(number) if number.isdigit() else float(number)
    except ValueError:
        raise InputError(f"{flag} {text}: {number!r} is not a number. Write it as NAME:NUMBER.") from None
    return name.lower().replace("_", "-").replace("neighbor", "neighbour"), value


def is_file(text: str) -> bool:
    """Whether the user means a path, even one that does not exist."""
    return Path(text).exists() or any(mark in text.partition(":")[0] for mark in "./\\")


def graph_of(flags: Flags, default: str, default_nodes: int) -> Any:
    """The graph that --graph and --nodes ask for."""
    text, known = flags.graph or default, _FIXED | _WITH_NUMBER
    if text.partition(":")[0] not in known and is_file(text):
        return _graph_file(Source(text, flags.encoding), flags)
    name, value = _split("--graph", text)
    lookup("graph", name, known)
    if flags.directed is not None or flags.graph_layout or flags.largest_component or flags.weights == "file":
        raise InputError(
            "--directed, --undirected, --graph-layout, --largest-component and --weights file are for a graph file, "
            f"not for {name}. Leave them out."
        )
    n = whole("--nodes", default_nodes if flags.nodes is None else flags.nodes)
    memory.require(
        500 * n * (n if name == "complete" else math.log2(n + 1)), f"A {name} graph of {n:,} nodes", "Use fewer."
    )
    if name in _WITH_NUMBER:
        return _WITH_NUMBER[name](n, value, flags.seed)
    if value is not None:
        raise InputError(f"--graph {text}: {name} takes no number. Give its size with --nodes.")
    return _FIXED[name](n)


def _graph_file(source: Source, flags: Flags) -> nx.Graph | Mixing:
    if flags.weights != "file":
        require_connected(
            source, graph := graph_in(source, flags.directed, flags.graph_layout, flags.largest_component)
        )
    elif flags.directed is not None or flags.largest_component:
        raise InputError(
            "--weights file takes the matrix as it is. Leave --directed, --undirected and --largest-component out."
        )
    else:
        graph = mixing_in(source)
    if flags.nodes not in (None, nodes := len(graph.labels if isinstance(graph, Mixing) else graph)):
        raise InputError(f"{source.path} has {nodes} nodes, but --nodes is {flags.nodes}. Leave --nodes out.")
    say(f"{source.path}: {' '.join(source.notes)}")
    return graph


def file_options(flags: Flags) -> dict[str, Any]:
    """Those arguments of ``read_samples`` that the flags set."""
    given = {name: value for name in (*FILE_FLAGS, "encoding") if (value := getattr(flags, name)) not in (None, [])}
    return given | ({"classes": [each.strip() for each in given["classes"].split(",")]} if "classes" in given else {})


def network_of(flags: Flags, graph: Any) -> Network:
    """The network that the flags ask for on this graph."""
    link: links.LinkLike | None = None
    if flags.link:
        name, value = _split("--link", flags.link)
        build = lookup("link", name, _LINKS)
        if value is None:
            raise InputError(f"--link {flags.link} lacks its number. Write it like logbits:4 or topk:0.1.")
        link = links.Differences(build(value)) if flags.differences else build(value)
    elif flags.differences:
        raise InputError("--differences needs a link to send them over. Add one, such as --link logbits:4.")
    options: dict[str, Any] = {"link": link, "drop": flags.drop, "seed": flags.seed}
    if isinstance(graph, Mixing):
        network = Network.from_weights(**graph.matrices, **options, **_pace(flags, graph.labels))
        network.labels = graph.labels
        say(f"Its spectral gap is {network.spectral_gap():.3g}.")
        return network
    if isinstance(graph, _FiniteTime):
        if flags.weights != "uniform":
            raise InputError(f"--graph finite-time has weights of its own. Leave --weights {flags.weights} out.")
        return Network.finite_time(graph.n, graph.degree, **options, **_pace(flags, range(graph.n)))
    labels = node_labels(graph if isinstance(graph, nx.Graph) else graph[0])
    return Network(graph, flags.weights, **options, **_pace(flags, labels))


def _pace(flags: Flags, labels: Sequence[Any]) -> dict[str, Any]:
    chances = dict.fromkeys(map(str, labels), 1.0)
    for text in sorted(flags.activity or [], key=lambda each: ":" in each):
        node, _, numbers = text.rpartition(":")
        try:
            values, nodes = [float(each) for each in numbers.split(",")], [node] if node else list(chances)
            chances |= zip(nodes, values * len(nodes) if len(values) == 1 else values, strict=True)
        except ValueError:
            raise InputError(
                f"--activity {text} does not fit. Give one chance, {len(labels)}, or NODE:CHANCE."
            ) from None
        if len(chances) > len(labels):
            raise InputError(f"--activity {text}: the graph has no node {node}. Name one such as {labels[0]}.")
    activity = list(chances.values()) if len(set(chances.values())) > 1 else chances.popitem()[1]
    return {"rounds": flags.rounds, "delay": flags.delay, "loss": flags.message_loss, "activity": activity}


def network_for(method: Algorithm, flags: Flags, graph: Any, network: Network) -> tuple[Network, str]:
    """The network or, where the method does not fit it, the nearest one that it does, with a note that says so."""
    lossy = bool(flags.away)
    if not method.misfit(network, lossy=lossy) or not isinstance(graph, nx.Graph):
        return network, ""
    if method.needs.balanced and not (lossy or flags.drop or network.timing):
        balanced = Network.from_weights(
            balanced=balance(graph), link=network.link, seed=flags.seed, rounds=flags.rounds
        )
        return balanced, f"{method.name} needs a balanced graph, so it runs on the same links with balanced weights."
    if flags.graph is None and not method.misfit(both_ways := network_of(flags, graph.to_undirected()), lossy=lossy):
        return both_ways, f"{method.name} runs on the default graph made undirected, since it needs symmetric weights."
    return network, ""


def absences_of(flags: Flags, network: Network) -> dict[int, set[int]]:
    """For each step at which --away changes something, the nodes that are away from then on."""
    spans, places = [], {str(label): place for place, label in enumerate(network.labels)}
    for text in flags.away or []:
        node, _, steps = text.rpartition(":")
        start, _, end = steps.partition("-")
        if not (node and start.isdigit() and (not end or (end.isdigit() and int(end) > int(start)))):
            raise InputError(
                f"--away {text} is not a span of steps. Write NODE:FROM-TO, as in 3:100-400, or NODE:FROM."
            )
        if node not in places:
            raise InputError(
                f"--away {text}: the graph has no node {node}. Name one of {', '.join(list(places)[:8])}, …"
            )
        spans.append((places[node], int(start), int(end or sys.maxsize)))
    changes = sorted({step for _, *ends in spans for step in ends} - {sys.maxsize})
    return {step: {node for node, start, end in spans if start <= step < end} for step in changes}


def names_of(text: str | Sequence[str]) -> list[str]:
    """The names in all --algorithms, each once."""
    if not (
        names := list(dict.fromkeys((text if isinstance(text, str) else ",".join(text)).replace(",", " ").split()))
    ):
        raise InputError("--algorithms is empty. Name at least one, such as push_pull.")
    return names


def ordered(method: Algorithm, flags: Flags) -> Algorithm:
    """Apply --step-first and --local-steps to a method that has the choice."""
    if flags.local_steps and hasattr(method, "local_steps"):
        method = type(method)(**method.options() | {"local_steps": flags.local_steps})
    return method.stepping_first() if flags.step_first else method


def require_local_steps(methods: Iterable[Algorithm], flags: Flags) -> None:
    """Refuse --local-steps if no method would use it."""
    if flags.local_steps and not any(hasattr(method, "local_steps") for method in methods):
        raise InputError("--local-steps is for push_pull, dgd, exact_diffusion and admm. Name one, or leave it out.")


def device_of(flags: Flags) -> torch.device:
    """The device that --device names, once it has been seen to work. Without an index, each rank takes its own."""
    try:
        device = torch.get_default_device() if flags.device is None else torch.device(flags.device)
        module: Any = getattr(torch, device.type, None)
        if hasattr(module, "set_device") and device.type != "cpu":
            if device.index is None and "LOCAL_RANK" in os.environ:
                device = torch.device(device.type, int(os.environ["LOCAL_RANK"]) % max(1, module.device_count()))
            if device.index is not None:
                module.set_device(device)
        return torch.zeros(1, device=device).device
    except (RuntimeError, AssertionError, AttributeError, ImportError) as error:
        raise InputError(
            f"--device {flags.device} cannot be used: {str(error).splitlines()[0]}. Leave it out."
        ) from error
