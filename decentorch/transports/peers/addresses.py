"""Read the list of peers, and listen at this process's own address."""

import errno
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from functools import cache
from typing import NamedTuple

import psutil
import torch.distributed as dist

from decentorch.errors import InputError


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def addresses(peers: str | Sequence[str] | None) -> list[Address]:
    """The given addresses or else those in ``DECENTORCH_PEERS``; none if there are neither."""
    if peers is None and not (peers := os.environ.get("DECENTORCH_PEERS", "").strip()):
        return []
    if not isinstance(peers, Sequence) or not peers:
        raise InputError(f"peers={peers!r} names no process. Give a list with one 'host:port' for each.")
    found = [_address(each) for each in (peers.replace(",", " ").split() if isinstance(peers, str) else peers)]
    if twice := next((each for each in found if found.count(each) > 1), None):
        raise InputError(f"The peers list {twice} twice. Give each process an address of its own.")
    return found


def own_rank(size: int) -> int:
    """This process's place in the list of peers."""
    text = os.environ.get("RANK", "").strip()
    if not (text.isdecimal() and int(text) < size):
        raise InputError(
            f"RANK is {repr(text) if text else 'not set'}, and there are {size} peers. Set it to this process's place "
            f"in their list, from 0 to {size - 1}, or start the job with decentorch launch."
        )
    return int(text)


def _address(text: object) -> Address:
    host, _, port = text.strip().rpartition(":") if isinstance(text, str) else ("", "", "")
    if not (host := host.strip("[]")) or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"The peer {text!r} is not an address. Write it as 'host:port', such as 'node1:29400'.")
    if host in ("0.0.0.0", "::", "*"):
        raise InputError(f"The peer {text!r} names no machine. Give the address at which the others reach it.")
    return Address(host, int(port))


class Listener:
    """A store at the address, and a gloo device on its host. Nothing listens on another interface."""

    def __init__(self, address: Address) -> None:
        server = _bound(address)
        host, self.port = server.getsockname()[0], address.port
        self.store = dist.TCPStore(
            host,
            address.port,
            is_master=True,
            timeout=timedelta(seconds=30),
            wait_for_workers=False,
            master_listen_fd=server.detach(),
        )
        self.device = dist.ProcessGroupGloo.create_device(hostname=host, lazy_init=False)
        os.register_at_fork(after_in_child=self._let_go)

    def _let_go(self) -> None:
        """A forked child, such as a DataLoader's worker, must not keep the address alive when its parent dies."""
        with suppress(psutil.Error, OSError), open(os.devnull) as nothing:
            for each in psutil.Process().net_connections("tcp"):
                if each.laddr.port == self.port:
                    os.dup2(nothing.fileno(), each.fd)


listen = cache(Listener)  # an address stays open, and the process's optimizers use it one after the other


def _bound(address: Address) -> socket.socket:
    deadline = time.monotonic() + 3  # a process that was just killed may not have let go of it yet
    while True:
        try:
            family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
            return socket.create_server(place[:2], family=family)
        except OSError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                raise InputError(
                    f"This process cannot listen at {address}: {str(error.strerror).partition(' (')[0]}. Check that "
                    "RANK picks this machine's entry among the peers, and that no other process has that rank or port."
                ) from error
            time.sleep(0.1)
