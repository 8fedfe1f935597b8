"""The Base-(k+1) graph: rounds of small cliques after which every node holds the exact mean, for any n.

Takezawa, Sato, Bao, Niwa and Yamada, "Beyond exponential graph: communication-efficient topologies for
decentralized learning via finite-time convergence", arXiv:2305.11420.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import permutations, zip_longest

import numpy as np
from scipy import sparse

Round = list[tuple[int, int, float]]  # links, each with its weight; a node keeps the rest for itself


def matrices(n: int, degree: int) -> list[sparse.csr_array]:
    """Symmetric, doubly stochastic matrices whose product is the mean. No node has over ``degree`` neighbours."""
    base = min(degree, n) + 1
    grid = np.arange(n).reshape(math.prod(_factors(n, base)), -1)
    by_grid = _side_by_side(_simple, grid.tolist(), base) + _side_by_side(_cube, grid.T.tolist(), base)
    return [_matrix(links, n) for links in min(by_grid, _simple(range(n), base), key=len) or [[]]]


def _factors(n: int, base: int) -> list[int]:
    """Factors of at most ``base``, largest first, whose product is the largest such divisor of n."""
    factors = []
    for factor in range(base, 1, -1):
        while n % factor == 0:
            factors.append(factor)
            n //= factor
    return factors


def _cube(nodes: Sequence[int], base: int) -> list[Round]:
    """Number the nodes in mixed radix. In round t, those that differ only in digit t take their mean."""
    factors = _factors(len(nodes), base)
    grid = np.reshape(nodes, factors)
    cliques = (np.moveaxis(grid, digit, -1).reshape(-1, size).tolist() for digit, size in enumerate(factors))
    return [[(i, j, 1 / len(clique)) for clique in each for i, j in permutations(clique, 2)] for each in cliques]


def _simple(nodes: Sequence[int], base: int) -> list[Round]:
    """Cut the nodes into blocks by the digits of their number. Each block in turn trades with all later ones."""
    if math.prod(_factors(len(nodes), base)) == len(nodes):
        return _cube(nodes, base)
    blocks, rest = [], list(nodes)
    while rest:
        part = max(base**power for power in range(len(rest).bit_length()) if base**power <= len(rest))
        size = len(rest) // part * part
        blocks.append((rest[:size], part, rest[size:]))
        rest = rest[size:]
    first = len(_cube(blocks[0][0], base))
    schedules = [_side_by_side(_cube, [block for block, _, _ in blocks], base)]
    for place, (block, part, later) in enumerate(blocks):
        waiting: list[Round] = [[]] * (first + place)
        if not later:
            schedules.append(waiting + _cube(block, base))
            continue
        parts = [block[start : start + part] for start in range(0, len(block), part)]
        weight = part / (len(block) + len(later))
        trade = [
            (i, j, weight) for each in parts for pair in zip(later, each, strict=False) for i, j in permutations(pair)
        ]
        schedules.append([*waiting, trade, *_side_by_side(_cube, parts, base)])
    return _merged(schedules)


def _side_by_side(
    build: Callable[[Sequence[int], int], list[Round]], groups: list[list[int]], base: int
) -> list[Round]:
    return _merged(build(group, base) for group in groups)


def _merged(schedules: Iterable[list[Round]]) -> list[Round]:
    return [[link for links in together for link in links or []] for together in zip_longest(*schedules)]


def _matrix(links: Round, n: int) -> sparse.csr_array:
    rows, columns, weights = np.reshape(links, (-1, 3)).T
    matrix = sparse.csr_array((weights, (rows.astype(int), columns.astype(int))), shape=(n, n))
    return sparse.csr_array(matrix + sparse.diags_array(1 - matrix.sum(1)))
