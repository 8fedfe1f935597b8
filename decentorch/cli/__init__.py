"""The command line: its flags. torch loads only once a command runs, so that ``--help`` answers at once."""

import importlib
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer import Option

from decentorch.errors import HazardWarning, InputError, PeerError

app = typer.Typer(
    help="Decentralized optimization for PyTorch: compare methods, or train a model without a server.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _in(panel: str) -> Any:
    return lambda text, *names, **more: Option(*names, help=text, rich_help_panel=panel, **more)


_data, _network, _methods = _in("Data"), _in("Network"), _in("Methods")

Out = Annotated[Path | None, Option(help="A new folder for the results.", show_default="runs/COMMAND-TIME")]
Seed = Annotated[int, Option(min=0, max=2**32, help="Decides the data, the graph and every other random choice.")]
Device = Annotated[str | None, Option(help="A torch device. Only the CPU is tested.", show_default="torch's default")]
DataDir = Annotated[Path | None, _data("Where MNIST lies, or is downloaded to.", envvar="DECENTORCH_DATA")]
Graph = Annotated[
    str | None,
    _network(
        "ring, directed-ring, exponential, one-peer-exponential, complete, star, grid, erdos-renyi[:P], "
        "nearest-neighbour[:K] (an unbalanced digraph), or a file: an edge list, an adjacency matrix or GraphML."
    ),
]
Nodes = Annotated[int | None, _network("How many nodes.", show_default="16; 30 for compare's synthetic data")]
Weights = Annotated[str, _network("uniform, lazy or metropolis.")]
Link = Annotated[str | None, _network("A lossy link: logbits:BITS, topk:K, log:RHO, uniform:SPACING or clip:LIMIT.")]
Differences = Annotated[bool, _network("Send differences over the link, which makes it exact.", "--differences")]
Drop = Annotated[float, _network("The chance that a link is down at a step.")]
Away = Annotated[
    list[str] | None, _network("NODE:FROM-TO, the steps for which a node leaves; or NODE:FROM. Repeatable.")
]
Directed = Annotated[bool | None, _network("How to read a graph file's edges.", "--directed/--undirected")]
Layout = Annotated[str | None, _network("edges or matrix, for a graph file that could be either.")]
Encoding = Annotated[str | None, _data("The encoding of text files, such as cp1250.")]
StepFirst = Annotated[bool, _methods("Step before mixing, which helps on graphs that mix slowly.", "--step-first")]


@app.command()
def compare(
    context: typer.Context,
    data: Annotated[str, _data("synthetic, mnist (2 against 6), or a LIBSVM, CSV or .npz file.")] = "synthetic",
    data_dir: DataDir = None,
    label: Annotated[str | None, _data("A file's label column, by name or from 1.", show_default="the last")] = None,
    loss: Annotated[str, _data("For a file: logistic, hinge or squares.")] = "logistic",
    l2: Annotated[float | None, _data("The weight of ½‖x‖².", show_default="1/samples; synthetic 0.01")] = None,
    standardize: Annotated[bool, _data("Scale a file's features to unit variance.", "--standardize")] = False,
    header: Annotated[bool | None, _data("Whether a table names its columns.", "--header/--no-header")] = None,
    decimal: Annotated[str | None, _data("A table's decimal mark, where it is ambiguous.")] = None,
    encoding: Encoding = None,
    graph: Graph = None,
    nodes: Nodes = None,
    weights: Weights = "uniform",
    link: Link = None,
    differences: Differences = False,
    drop: Drop = 0.0,
    away: Away = None,
    directed: Directed = None,
    graph_layout: Layout = None,
    algorithms: Annotated[str | None, _methods("Such as ab,abn.", show_default="the papers' and baselines")] = None,
    steps: Annotated[int | None, _methods("The budget of each run.", show_default="5000; 500 on large data")] = None,
    tolerance: Annotated[float, _methods("Stop when the metric is this small.")] = 1e-10,
    metric: Annotated[
        str | None, _methods("residual, gap or stationarity.", show_default="gap; residual for synthetic data")
    ] = None,
    lr: Annotated[float | None, _methods("Use this step size, and skip tuning.")] = None,
    momentum: Annotated[float | None, _methods("Use this momentum wherever a method has one.")] = None,
    trials: Annotated[int | None, _methods("Settings to try for each method.", show_default="360 or 120")] = None,
    batch_size: Annotated[int, _methods("Samples a node and step, for methods that sample.")] = 1,
    step_first: StepFirst = False,
    seed: Seed = 0,
    device: Device = None,
    out: Out = None,
) -> None:
    """Tune and compare methods on a convex problem whose optimum is known."""
    _call("compare", context)


@app.command()
def train(
    context: typer.Context,
    data: Annotated[str, _data("mnist, or synthetic images that need no files.")] = "mnist",
    data_dir: DataDir = None,
    partition: Annotated[str, _data("iid, sorted (by label) or dirichlet.")] = "sorted",
    alpha: Annotated[float, _data("For dirichlet: smaller is more skewed.")] = 0.5,
    encoding: Encoding = None,
    graph: Graph = None,
    nodes: Nodes = None,
    weights: Weights = "uniform",
    link: Link = None,
    differences: Differences = False,
    drop: Drop = 0.0,
    away: Away = None,
    directed: Directed = None,
    graph_layout: Layout = None,
    model: Annotated[str, _methods("logistic, mlp or cnn.")] = "mlp",
    algorithms: Annotated[str, _methods("Such as push_pull,dgd.")] = "push_pull",
    centralized: Annotated[bool, _methods("Add one node that has all the data.", "--centralized")] = False,
    epochs: Annotated[int, _methods("Passes over the data.")] = 5,
    batch_size: Annotated[int, _methods("Samples a node and step.")] = 32,
    lr: Annotated[float | None, _methods("The first step size.", show_default="by method")] = None,
    momentum: Annotated[float | None, _methods("Wherever a method has one.", show_default="by method")] = None,
    weight_decay: Annotated[float, _methods("An L2 term, or adamw's own decay.")] = 0.0,
    schedule: Annotated[str, _methods("How the step size falls: cosine or constant.")] = "cosine",
    optimizer: Annotated[str, _methods("The local optimizer of push_pull and dgd: sgd, adam or adamw.")] = "sgd",
    step_first: StepFirst = False,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out, or else the latest.")] = False,
    checkpoint_every: Annotated[int | None, Option(help="Steps between checkpoints.", show_default="an epoch")] = None,
    timeout: Annotated[float, Option(help="Under torchrun, the seconds to wait for another process.")] = 300.0,
    seed: Seed = 0,
    device: Device = None,
    out: Out = None,
) -> None:
    """Train a classifier on ten-class MNIST, divided among the nodes. It also runs under torchrun."""
    _call("train", context)


def _call(command: str, context: typer.Context) -> None:
    sources = {name: context.get_parameter_source(name) for name in context.params}
    given = {name for name, source in sources.items() if source and source.name == "COMMANDLINE"}
    importlib.import_module(f"decentorch.cli.{command}_command").run(SimpleNamespace(**context.params), given)


def main() -> None:
    """Run the command line. A user's mistake ends in a message, and not in a traceback."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    warnings.simplefilter("once", HazardWarning)
    try:
        app(prog_name="decentorch")
    except (InputError, PeerError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
