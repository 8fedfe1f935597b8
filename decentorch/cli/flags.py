"""Each command's flags, declared once: as typed settings, and with what ``--help`` says of them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option


def _in(panel: str) -> Any:
    return lambda text, *names, **more: Option(*names, help=text, rich_help_panel=panel, **more)


_data, _files, _network, _methods = map(_in, ["Data", "Data files", "Network", "Methods"])

_GRAPHS = (
    "ring, directed-ring, exponential, one-peer-exponential, complete, star, grid, erdos-renyi[:P], "
    "nearest-neighbour[:K] (an unbalanced digraph), finite-time[:DEGREE], or a file: an edge or adjacency list, a "
    "matrix, GraphML, GML, node-link JSON or Matrix Market."
)
METHODS = (  # spelled out, since the methods themselves need torch
    "ab, abm, abn, frost, frozen, arnh, hbnp_gt, gp, addopt, addopt_nesterov, sgp, s_addopt, push_saga, dgd, extra, "
    "nids, push_pull, exact_diffusion, admm, proxskip, qgm"
)
_ALGORITHMS = f"Separated by commas, or repeated: {METHODS}"
_BASELINES = "central_gd, central_heavy_ball, central_nesterov"
_SEEDS = "Repeat with this many seeds, from --seed on, and show medians with their range."
_PUBLISHED = "Keep each method's own order of step and mix, and uniform weights. Otherwise the tuner chooses both."
_TUNE = "Choose each method's step size, momentum and order by short runs on a part of the training set."
_LINKS = "A lossy link: logbits:BITS, stochastic:BITS, topk:K, randk:K, log:RHO, uniform:SPACING or clip:LIMIT."
_TIMEOUT = "The seconds to wait for another process."
_LOCAL_STEPS = "Talk at every so many steps only: for push_pull, dgd, exact_diffusion and admm."
_PRESET = "slow-network: the graph, the link and the method that send least for their accuracy."
_ACTIVITY = "Simulated: the chance that a node works at a step, as 0.8, as NODE:CHANCE or as a list. Repeatable."
_AWAY = "NODE:FROM-TO, the steps for which a node leaves; or NODE:FROM. Repeatable."


@dataclass(frozen=True, kw_only=True)
class Flags:
    """What both studies take."""

    data_dir: Annotated[
        Path | None, _data("Where published data sets lie, or are downloaded to.", envvar="DECENTORCH_DATA")
    ] = None
    label: Annotated[str | None, _files("The label column, by name or from 1.", show_default="the last")] = None
    classes: Annotated[str | None, _files("Keep only these classes, such as cat,dog.")] = None
    ignore: Annotated[list[str] | None, _files("A column to leave out. Repeatable.", metavar="COLUMN")] = None
    categorical: Annotated[
        list[str] | None, _files("A column to encode one-hot, whatever it holds. Repeatable.", metavar="COLUMN")
    ] = None
    missing: Annotated[str | None, _files("drop the rows with a missing value, or put in the mean.")] = None
    header: Annotated[bool | None, _files("Whether a table names its columns.", "--header/--no-header")] = None
    decimal: Annotated[str | None, _files("A table's decimal mark, where it is ambiguous.")] = None
    encoding: Annotated[str | None, _files("The encoding of text files, such as cp1250.")] = None
    graph: Annotated[
        str | None, _network(_GRAPHS, show_default="exponential; nearest-neighbour for compare, unless on MNIST")
    ] = None
    nodes: Annotated[int | None, _network("How many nodes.", show_default="16; 30 for compare's synthetic data")] = None
    weights: Annotated[str, _network("uniform, lazy, metropolis, or file: the graph file is W in x <- Wx.")] = "uniform"
    link: Annotated[str | None, _network(_LINKS)] = None
    differences: Annotated[bool, _network("Send differences, which makes the link exact.", "--differences")] = False
    drop: Annotated[float, _network("The chance that a link is down at a step.")] = 0.0
    rounds: Annotated[int, _network("Exchanges for each mix, accelerated on symmetric weights.", min=1)] = 1
    delay: Annotated[int, _network("Simulated: a message is up to this many steps late.", min=0)] = 0
    message_loss: Annotated[float, _network("Simulated: the chance that a message is lost, and nobody told.")] = 0.0
    activity: Annotated[list[str] | None, _network(_ACTIVITY)] = None
    away: Annotated[list[str] | None, _network(_AWAY)] = None
    directed: Annotated[bool | None, _network("How to read a graph file's edges.", "--directed/--undirected")] = None
    graph_layout: Annotated[str | None, _network("edges, matrix, adjacency or counted, where a file leaves doubt.")] = (
        None
    )
    largest_component: Annotated[
        bool, _network("Keep a graph file's largest connected part.", "--largest-component")
    ] = False
    l1: Annotated[float, _methods("The weight of an L1 term: for push_pull, nids and extra.")] = 0.0
    step_first: Annotated[
        bool, _methods("Step before mixing, which helps on graphs that mix slowly.", "--step-first")
    ] = False
    local_steps: Annotated[int | None, _methods(_LOCAL_STEPS, min=1, show_default="by method")] = None
    seed: Annotated[
        int, Option(min=0, max=2**32, help="Decides the data, the graph and every other random choice.")
    ] = 0
    seeds: Annotated[int, Option(min=1, help=_SEEDS)] = 1
    device: Annotated[
        str | None, Option(help="A torch device. Only the CPU is tested.", show_default="torch's default")
    ] = None
    out: Annotated[Path | None, Option(help="A new folder for the results.", show_default="runs/COMMAND-TIME")] = None


@dataclass(frozen=True, kw_only=True)
class CompareFlags(Flags):
    """Tune and compare methods on a convex problem whose optimum is known."""

    data: Annotated[
        str, _data("synthetic, mnist (2 against 6), or a file: CSV, LIBSVM, .npz, .mat, Parquet or .xlsx.")
    ] = "synthetic"
    loss: Annotated[str, _files("logistic (softmax for more than two classes), hinge or squares.")] = "logistic"
    l2: Annotated[
        float | None, _data("The weight of half the squared norm.", show_default="1/samples; synthetic 0.01")
    ] = None
    standardize: Annotated[bool, _files("Scale the features to unit variance.", "--standardize")] = False
    algorithms: Annotated[
        list[str] | None, _methods(f"{_ALGORITHMS}, {_BASELINES}.", show_default="the first ten, and push_pull")
    ] = None
    as_published: Annotated[bool, _methods(_PUBLISHED, "--as-published")] = False
    steps: Annotated[int | None, _methods("The budget of each run.", show_default="5000; 1000 on large data")] = None
    tolerance: Annotated[float, _methods("Stop when the metric is this small.")] = 1e-10
    metric: Annotated[
        str | None, _methods("residual, gap or stationarity.", show_default="gap; residual for synthetic data")
    ] = None
    lr: Annotated[float | None, _methods("Use this step size, and skip tuning.")] = None
    momentum: Annotated[float | None, _methods("Use this momentum wherever a method has one.")] = None
    trials: Annotated[int | None, _methods("Settings to try for each method.", show_default="360 or 120")] = None
    gradients: Annotated[
        str | None,
        _methods("full, sampled, saga or sarah. For one method alone, write ab+saga.", show_default="by method"),
    ] = None
    batch_size: Annotated[int, _methods("Samples a node and step, for methods that sample.")] = 1


@dataclass(frozen=True, kw_only=True)
class TrainFlags(Flags):
    """Train a classifier on data that is divided among the nodes. It also runs under launch and torchrun."""

    data: Annotated[
        str,
        _data("mnist, fashion-mnist, cifar-10, synthetic, a folder of IDX files or images, an .npz or a table."),
    ] = "mnist"
    partition: Annotated[str, _data("iid, sorted (by label) or dirichlet.")] = "sorted"
    alpha: Annotated[float, _data("For dirichlet: smaller is more skewed.")] = 0.5
    preset: Annotated[str | None, _methods(_PRESET)] = None
    model: Annotated[str, _methods("logistic, mlp, cnn, or your own as module:function.")] = "mlp"
    algorithms: Annotated[list[str] | None, _methods(f"{_ALGORITHMS}.", show_default="push_pull")] = None
    tune: Annotated[bool, _methods(_TUNE, "--tune")] = False
    centralized: Annotated[bool, _methods("Add one node that has all the data.", "--centralized")] = False
    epochs: Annotated[int, _methods("Passes over the data.")] = 5
    batch_size: Annotated[int, _methods("Samples a node and step.")] = 32
    lr: Annotated[float | None, _methods("The first step size.", show_default="by method")] = None
    momentum: Annotated[float | None, _methods("Wherever a method has one.", show_default="by method")] = None
    weight_decay: Annotated[float, _methods("An L2 term, or adamw's own decay.")] = 0.0
    schedule: Annotated[str, _methods("How the step size falls: cosine or constant.")] = "cosine"
    optimizer: Annotated[str, _methods("The local optimizer, where a method has one: sgd, adam or adamw.")] = "sgd"
    resume: Annotated[bool, Option("--resume", help="Go on with the run in --out, or else the latest.")] = False
    checkpoint_every: Annotated[int | None, Option(help="Steps between checkpoints.", show_default="an epoch")] = None
    timeout: Annotated[float | None, Option(help=_TIMEOUT, show_default="30; 300 under torchrun")] = None
    bridge: Annotated[bool, _network("Under launch, make new links where the loss of a process cuts the graph.")] = True
