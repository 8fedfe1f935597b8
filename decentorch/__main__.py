"""``python -m decentorch``, which is also what ``torchrun -m decentorch`` starts."""

from decentorch.cli import main

main()
