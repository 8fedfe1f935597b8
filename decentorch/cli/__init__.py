"""The command line. torch loads only once a command runs, so that ``--help`` answers at once."""

import importlib
import io
import sys
import warnings
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand, TyperGroup

from decentorch import __version__
from decentorch.cli import launch_command
from decentorch.cli.flags import CompareFlags, Flags, TrainFlags
from decentorch.errors import HazardWarning, InputError, PeerError
from decentorch.tools.text import printable

_RESTARTS = "How often a process that fails is restarted. Being killed does not count. 0 never restarts."


class _Quiet:
    """Help shows no type for a flag that takes no value."""

    def get_params(self, context: Any) -> list[Any]:
        parameters = super().get_params(context)  # type: ignore[misc]
        for each in parameters:
            each.metavar = "" if getattr(each, "is_flag", False) else each.metavar
        return parameters


class _Group(_Quiet, TyperGroup):
    pass


class _Command(_Quiet, TyperCommand):
    pass


app = typer.Typer(
    cls=_Group,
    help="Decentralized optimization for PyTorch: compare methods, or train a model without a server.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"decentorch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", help="Show the version and exit.", callback=_print_version)] = False,
) -> None:
    """The flags that come before a command."""


def _command(name: str, settings: type[Flags]) -> Callable[..., None]:
    """Add a command whose flags are the fields of ``settings``. It is carried out by ``NAME_command.run``."""

    def call(context: typer.Context, **values: Any) -> None:
        sources = {flag: context.get_parameter_source(flag) for flag in values}
        given = {flag for flag, source in sources.items() if source and source.name == "COMMANDLINE"}
        importlib.import_module(f"decentorch.cli.{name}_command").run(settings(**values), given)

    flags = sorted(signature(settings).parameters.values(), key=lambda flag: flag.name not in settings.__annotations__)
    first = Parameter("context", Parameter.POSITIONAL_OR_KEYWORD, annotation=typer.Context)
    call.__signature__ = Signature([first, *flags])  # type: ignore[attr-defined]
    return app.command(name, cls=_Command, help=settings.__doc__)(call)


compare = _command("compare", CompareFlags)
train = _command("train", TrainFlags)


@app.command(cls=_Command, context_settings={"allow_interspersed_args": False, "ignore_unknown_options": True})
def launch(
    command: Annotated[list[str], Argument(help="A script, train, or -m MODULE, and then its own arguments.")],
    nproc: Annotated[int, Option(min=1, help="How many processes.")],
    max_restarts: Annotated[int, Option(min=0, help=_RESTARTS)] = 3,
) -> None:
    """Run a job on this machine that outlives any of its processes, and restart whichever dies."""
    raise typer.Exit(launch_command.run(nproc, max_restarts, command))


def main() -> None:
    """Run the command line. A user's mistake ends in a message, and not in a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":  # such as cp1252 in a pipe
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: printable(f"Warning: {message}\n")
    warnings.simplefilter("once", HazardWarning)
    try:
        app(prog_name="decentorch")
    except MemoryError:
        print("Error: The memory ran out. Use fewer samples, features or nodes.", file=sys.stderr)
        sys.exit(1)
    except (InputError, PeerError, OSError) as error:
        print(printable(f"Error: {error}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
