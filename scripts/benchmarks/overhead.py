"""The share of each command's default run that goes into metrics and logs."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

START = time.perf_counter()


def overhead() -> None:
    """Run each command in a fresh process, which prints its own figure last."""
    for command in ("compare", "train"):
        with tempfile.TemporaryDirectory() as folder:
            done = subprocess.run(
                [sys.executable, "-m", __name__, command, "--out", folder], capture_output=True, text=True
            )
        print(f"{command}: " + (f"skipped. {done.stderr}" if done.returncode else done.stdout).splitlines()[-1])


def measure() -> None:
    """Run the command line with a stopwatch on all that scores, logs or saves rows. None of these calls another."""
    from decentorch import Logger, Network, cli
    from decentorch.studies.comparing import comparison, metrics
    from decentorch.studies.reporting import report
    from decentorch.studies.training import board, loop

    spent = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return wrapper

    watched = {
        metrics: ["everything"],
        report: ["open_log", "log_row", "log_settings"],
        comparison: ["pixels", "save_results"],
        loop: ["save_results"],
        board: ["pixels", "draw_labels"],
        loop._Training: ["_score"],
        Network: ["draw"],
        Logger: ["close"],
    }
    for owner, names in watched.items():
        for name in names:
            setattr(owner, name, timed(getattr(owner, name)))
    cli.app(standalone_mode=False)
    total = time.perf_counter() - START
    print(f"metrics and logs take {sum(spent):.2f} of {total:.1f} s, {sum(spent) / total:.1%}")


if __name__ == "__main__":
    measure()
