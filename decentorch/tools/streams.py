"""Random numbers of a rank's own, on ranks that were seeded alike."""

from typing import Any

import torch


class OwnStream:
    """While it is entered, the CPU's generator gives this rank's own numbers.

    Samplers and splits may rely on ranks having the same generator, so it is put back, one draw further on. That draw
    decides the own numbers, so whatever restores the generator, such as activation checkpointing, repeats them too.
    """

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._shared: list[torch.Tensor] = []

    def __enter__(self) -> None:
        seed = int(torch.randint(2**32, (), device="cpu"))
        self._shared.append(torch.get_rng_state())
        torch.default_generator.manual_seed((seed + self._rank) % 2**32)

    def __exit__(self, *_: Any) -> None:
        torch.set_rng_state(self._shared.pop())

    def before(self, module: torch.nn.Module, *_: Any) -> None:
        """As a forward pre-hook."""
        if module.training and not torch.compiler.is_compiling():
            self.__enter__()

    def after(self, *_: Any) -> None:
        """As a forward hook."""
        if not torch.compiler.is_compiling() and self._shared:
            self.__exit__()
