"""``decentorch launch``: start a job with peers on this machine, and restart whichever process dies."""

import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from decentorch.errors import InputError

_KILLS = {-getattr(signal, name) for name in ("SIGKILL", "SIGTERM") if hasattr(signal, name)}
_MISTAKE = 2  # the exit code for wrong usage, which a restart would not mend


class _Process:
    """One rank, through all its restarts."""

    def __init__(self, rank: int, command: Sequence[str], environment: dict[str, str], scratch: Path) -> None:
        self.rank, self._command, self._sign = rank, command, scratch / str(rank)
        own = {"RANK": str(rank), "LOCAL_RANK": str(rank), "DECENTORCH_JOINED": str(self._sign)}
        self._environment, self.restarts, self.failures = environment | own, 0, 0
        self.start()

    def start(self) -> None:
        self._sign.unlink(missing_ok=True)
        self.popen = subprocess.Popen(self._command, env=self._environment)

    @property
    def returning(self) -> bool:
        """Whether it is frozen, or was restarted and has not joined the job since."""
        with suppress(psutil.Error):
            if self.popen.returncode is None and psutil.Process(self.popen.pid).status() == psutil.STATUS_STOPPED:
                return True
        return bool(self.restarts) and not self._sign.exists()


def run(nproc: int, max_restarts: int, command: list[str]) -> int:
    """Run the job to its end, and return the exit code."""
    environment = dict(os.environ) | {
        "DECENTORCH_PEERS": ",".join(f"127.0.0.1:{port}" for port in free_ports(nproc)),
        "DECENTORCH_JOB": f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}",
        "WORLD_SIZE": str(nproc),
    }
    environment.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")  # or each lost connection prints a C++ stack trace
    environment.setdefault("OMP_NUM_THREADS", str(max(1, (os.cpu_count() or 1) // nproc)))
    arguments, running = [sys.executable, "-u", *_python_arguments(command)], []
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    with tempfile.TemporaryDirectory() as scratch:
        try:
            for rank in range(nproc):
                running.append(_Process(rank, arguments, environment, Path(scratch)))
            _say("started " + ", ".join(f"rank {each.rank} (pid {each.popen.pid})" for each in running))
            return _supervise(running, max_restarts)
        except KeyboardInterrupt:
            _wait(running, 2)  # the terminal has interrupted them too
            raise
        finally:
            _stop(running)


def _supervise(running: list[_Process], max_restarts: int) -> int:
    finished, code = False, 0
    while running:
        time.sleep(0.05)
        ended = [each for each in running if each.popen.poll() is not None]
        for each in ended:
            running.remove(each)
            finished |= each.popen.returncode == 0
        over = finished and all(each.returning for each in running)
        for each in (each for each in ended if each.popen.returncode and not (over and each.returning)):
            if _restart(each, 0 if over else max_restarts):
                running.append(each)
            else:
                code = _MISTAKE if each.popen.returncode == _MISTAKE else 1
        if over and running:
            _say(f"the job has finished before rank {', '.join(str(each.rank) for each in running)} was back")
            for each in running:
                each.popen.kill()
            break
    return code


def _restart(process: _Process, max_restarts: int) -> bool:
    code = process.popen.returncode
    fate = f"was ended by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
    process.failures += code not in _KILLS
    if not max_restarts or code == _MISTAKE or process.failures > max_restarts:
        _say(f"rank {process.rank} {fate}, and is not restarted")
        return False
    process.restarts += 1
    process.start()
    _say(f"rank {process.rank} {fate}; restarted (pid {process.popen.pid})")
    return True


def _python_arguments(command: list[str]) -> list[str]:
    if not command or command == ["-m"]:
        raise InputError("There is nothing to launch. Name a script, or train, or -m and a module.")
    if command[0] == "-m" or Path(command[0]).is_file():
        return command
    if command[0] == "train":
        return ["-m", "decentorch", *command]
    raise InputError(f"There is no script {command[0]}. After launch's own flags, name a script, train, or -m MODULE.")


def free_ports(count: int) -> list[int]:
    """Ports below those that the system hands out, so that nothing takes one while its process is being restarted."""
    ports: list[int] = []
    for port in random.SystemRandom().sample(range(20_000, 32_000), 12_000):
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            ports.append(port)
        if len(ports) == count:
            return ports
    raise InputError(f"--nproc {count} needs more ports than are free between 20000 and 32000. Start fewer processes.")


def _wait(processes: list[_Process], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for each in processes:
        with suppress(subprocess.TimeoutExpired):
            each.popen.wait(max(0, deadline - time.monotonic()))


def _stop(processes: list[_Process]) -> None:
    for each in processes:
        each.popen.terminate()
    _wait(processes, 5)
    for each in processes:
        each.popen.kill()
        each.popen.wait()


def _say(text: str) -> None:
    print(f"launch: {text}", file=sys.stderr, flush=True)
