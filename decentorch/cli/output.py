"""What both commands print, and where their results go."""

import shlex
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from rich.console import Console

from decentorch.studies.reporting import plots, ranking
from decentorch.studies.reporting.ranking import Seeds
from decentorch.studies.reporting.results import Run, save_results
from decentorch.studies.reporting.table import table, versus_all_reduce, winners
from decentorch.tools.text import printable
from decentorch.transports.job import rank


def say(*lines: str) -> None:
    """Tell the user on standard error, once for all processes."""
    for line in lines if rank() == 0 else ():
        print(printable(line), file=sys.stderr)


def new_folder(command: str) -> Path:
    """A folder under runs/ that does not exist yet."""
    stem = f"{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    return next(path for i in range(1, 10**6) if not (path := Path("runs", stem + f"-{i}" * (i > 1))).exists())


def folder_of(folder: Path, seed: int, seeds: int) -> Path:
    """Where one seed's results go."""
    return folder / f"seed-{seed}" if seeds > 1 else folder


def summarise(seeds: Seeds, folder: Path, metric: str, panels: Sequence[tuple[str, str]], title: str) -> Sequence[Run]:
    """The runs to show. Of several seeds, the median ones are stored, with a figure of the spread."""
    if len(seeds) == 1:
        return seeds[0]
    save_results(folder, runs := ranking.medians(seeds, metric))
    plots.curves(seeds, panels, f"{title}; median and range of {len(seeds)} seeds").savefig(
        folder / "figure.png", dpi=120
    )
    return runs


def show(runs: Sequence[Run], folder: Path, metric: str = "gap", advice: Sequence[str] = ()) -> None:
    """Print the ranked table, what it says, and how to open TensorBoard on the metric."""
    console, ranked = Console(markup=False, emoji=False, highlight=False), table(ranking.ranked(runs, metric))
    if not console.is_terminal or console.width < 120:  # rather a long line than a number cut short
        console.width = console.measure(ranked, options=console.options.update_width(250)).maximum
    console.print(ranked)
    seeds = any(run.spread for run in runs)
    lines = [winners(runs), *advice, "Figures are medians, and settings those of the median run." * seeds]
    lines += [line for run in runs for line in (run.note, run.all_reduce_bytes and versus_all_reduce(run))]  # type: ignore[misc]
    beside, port = Path(sys.executable).with_name("tensorboard"), _free_port()
    program = beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside
    logs = str(folder if seeds else folder / "tensorboard")
    command = [str(program) if beside.exists() else beside.name, "--logdir", logs, "--port", str(port)]
    tags = "^(worst_accuracy|loss|log10/.*)$" if "accuracy" in metric else f"^log10/{metric}$"
    lines += [f"Results are in {folder}. To see the curves, run this and open the link:", f"  {shlex.join(command)}"]
    lines.append(f"  http://localhost:{port}/?smoothing=0&tagFilter={quote(tags, safe='')}#timeseries")
    print(printable("\n".join(filter(None, lines))))


def _free_port() -> int:
    """An earlier run's TensorBoard may still be open."""
    for port in range(6006, 6100):
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    return 6006
