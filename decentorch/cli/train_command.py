"""``decentorch train``."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from decentorch import data
from decentorch.cli import output, own_model, shared, train_folder, train_methods
from decentorch.cli.flags import TrainFlags
from decentorch.cli.output import say
from decentorch.engine import check_absences
from decentorch.errors import InputError, lookup, positive, whole
from decentorch.network import Network
from decentorch.studies.reporting import report
from decentorch.studies.reporting.results import FORMAT_VERSION, load_results, write_json
from decentorch.studies.training import Job, Method, datasets, train
from decentorch.studies.training.loop import PANELS
from decentorch.studies.training.tuning import Trials
from decentorch.transports import Transport, connect, local_nodes, processes
from decentorch.transports.job import has_peers


def run(flags: TrainFlags, given: set[str]) -> None:
    """Settle the folder and the settings, build the study, train, and print."""
    device, timeout = shared.device_of(flags), None if flags.timeout is None else positive("--timeout", flags.timeout)
    everyone = Transport(1) if has_peers() else connect(1, processes(), device, timeout)  # peers decide on their own
    try:
        settled = train_folder.settle(flags, given) if everyone.rank == 0 else None
    except InputError as error:
        settled = error  # type: ignore[assignment]
    if isinstance(outcome := everyone.broadcast(settled, 0), InputError):
        raise outcome
    folder, stored = outcome
    flags, tuned = (replace(flags, **stored["flags"]), stored.get("tuned", {})) if stored else (flags, {})
    _refuse_strays(flags, given)
    name = datasets.NAMES.get(datasets.name_of(flags.data) or "", Path(flags.data).name)
    title, seeds = f"{flags.model} on {name}, {flags.partition}", range(flags.seed, flags.seed + flags.seeds)
    try:
        found = None
        for seed in seeds:
            own = replace(flags, seed=seed, out=output.folder_of(folder, seed, flags.seeds))
            network, methods = train_methods.methods_of(own, given)
            found = found or _data(flags)  # one test set for all seeds, which tuning never sees
            job = _job(own, found, network, methods, device, everyone)
            methods += [train_methods.baseline(flags)] * flags.centralized
            say(f"{title}: {network}" + f", seed {seed}" * (flags.seeds > 1))
            if everyone.rank == 0:
                train_folder.store(folder, flags, tuned)
                write_json(job.folder / "models/inputs.json", {"format_version": FORMAT_VERSION, **found.inputs})
            if flags.tune:
                methods = [_tuned(method, job, flags, folder, tuned) for method in methods]
            baseline = methods.pop() if flags.centralized else None
            runs = train(job, methods, baseline, f"{title}: {network}")
    except KeyboardInterrupt:
        say(f"Stopped. To go on: decentorch train --resume --out {folder}")
        raise
    if runs:
        folders = [output.folder_of(folder, seed, flags.seeds) for seed in seeds[:-1]]
        results = [load_results(each) for each in folders if (each / "summary.json").exists()] + [runs]
        shown = output.summarise(results, folder, "worst_accuracy", PANELS, title)
        causes = [
            f"{run.algorithm}: diverged. Lower --lr, or pass --tune." for run in shown if run.status == "diverged"
        ]
        output.show(shown, folder, "worst_accuracy", causes)
        print(f"The mean model of each method is a plain state_dict in {job.folder / 'models'}.")


def _refuse_strays(flags: TrainFlags, given: set[str]) -> None:
    if flags.away and has_peers():
        raise InputError("--away is for a simulation or torchrun. With peers, stop a process to take its nodes out.")
    if "bridge" in given and not has_peers():
        raise InputError("--bridge and --no-bridge are for a job with peers. Leave it out, or use decentorch launch.")
    if "alpha" in given and flags.partition != "dirichlet":
        raise InputError(f"--alpha is for --partition dirichlet, not for {flags.partition}. Leave it out.")
    if (flags.delay or flags.message_loss or flags.activity) and processes() > 1:
        raise InputError("--delay, --message-loss and --activity are simulated. Run them in one process.")
    if flags.tune and flags.lr is not None:
        raise InputError("--tune chooses the step size, and so does --lr. Leave one out.")
    if flags.tune and processes() > 1:
        raise InputError("--tune simulates all nodes. Run it in one process, and give the job the flags that it finds.")


def _data(flags: TrainFlags) -> datasets.Data:
    options = shared.file_options(flags)
    if name := datasets.name_of(flags.data):
        if stray := options.keys() - {"encoding"}:
            raise InputError(f"--{min(stray)} is for your own data, and --data is {flags.data}. Leave it out.")
        return datasets.named(name, flags.data_dir, flags.seed)
    if not shared.is_file(flags.data):
        raise InputError(f"Unknown data {flags.data!r}. Choose from {', '.join(datasets.NAMES)}, or give a path.")
    say(*(found := datasets.from_path(Path(flags.data), flags.seed, **options)).notes)
    return found


def _job(
    flags: TrainFlags,
    found: datasets.Data,
    network: Network,
    methods: list[Method],
    device: torch.device,
    everyone: Transport,
) -> Job:
    """One seed's study."""
    absences, function = shared.absences_of(flags, network), own_model.function_of(flags.model)
    local_nodes(network.nodes)
    epochs = whole("--epochs", flags.epochs)
    shards = data.partition(found.train, network.nodes, flags.partition, alpha=flags.alpha, seed=flags.seed)
    steps = epochs * len(data.Loader(shards, flags.batch_size))
    for method in methods:
        check_absences(method.algorithm, method.network, absences, steps)
    if steps < 50 and not datasets.name_of(flags.data):
        say(f"{epochs} epochs of this data are only {steps} steps. Raise --epochs, or lower --nodes or --batch-size.")
    assert flags.out
    return Job(
        model=own_model.builder(flags.model, function, found.train.tensors[0][:2], len(found.inputs["classes"])),
        train=found.train,
        test=found.test,
        shards=shards,
        epochs=epochs,
        batch_size=flags.batch_size,
        weight_decay=positive("--weight-decay", flags.weight_decay, or_zero=True),
        cosine=lookup("schedule", flags.schedule, {"cosine": True, "constant": False}),
        absences=absences,
        checkpoint_every=None
        if flags.checkpoint_every is None
        else whole("--checkpoint-every", flags.checkpoint_every),
        seed=flags.seed,
        device=device,
        timeout=flags.timeout,
        bridge=flags.bridge,
        folder=flags.out,
        everyone=everyone,
    )


def _tuned(method: Method, job: Job, flags: TrainFlags, folder: Path, tuned: dict[str, Any]) -> Method:
    """What is found is stored in ``tuned`` and on disk, for the other seeds and for a resumed run."""
    starts = list(train_methods.orders(method, flags))
    if method.label not in tuned:
        with report.progress_bar(True) as bar:
            task = bar.add_task(f"tuning {method.label}", total=None)
            trials = Trials(job.pooled() if method.network.nodes == 1 else job, lambda: bar.advance(task))
            best = trials.best(starts, fixed_momentum=flags.momentum is not None)
        first = best.algorithm != method.algorithm
        tuned[method.label] = {"lr": best.lr, "momentum": best.momentum, "step_first": first}
        train_folder.store(folder, flags, tuned)
        say(f"{method.label}: tuned to --lr {best.lr:g} --momentum {best.momentum:g}{' --step-first' * first}")
    found = tuned[method.label]
    return replace(starts[found["step_first"]], lr=found["lr"], momentum=found["momentum"])
