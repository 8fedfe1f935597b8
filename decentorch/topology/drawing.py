"""A picture of who hears whom."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from scipy import sparse

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(adjacency: sparse.csr_array, labels: Sequence[Hashable], positions: Mapping[Any, Any], title: str) -> "Figure":
    """Arrows between the nodes, at their positions if all have one and otherwise on a circle."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 5), layout="constrained")
    axes = figure.subplots()
    axes.set_title(title)
    if len(labels) > 100:  # arrows would be a blot
        axes.spy(adjacency, markersize=250 / len(labels))
        axes.set(xlabel="sender", ylabel="receiver")
        return figure
    places = positions if len(positions) == len(labels) else nx.circular_layout(labels)
    points = np.array([places[label][:2] for label in labels], dtype=float)
    points /= np.ptp(points, axis=0).max() or 1
    receivers, senders = adjacency.nonzero()
    arrows = points[receivers] - points[senders]
    arrows *= np.maximum(0, 1 - 0.025 / (1e-9 + np.linalg.norm(arrows, axis=1, keepdims=True)))  # stop at the rim
    if len(arrows):
        style: dict[str, Any] = {"width": 0.0015, "headwidth": 8, "headlength": 12, "headaxislength": 11}
        axes.quiver(*points[senders].T, *arrows.T, angles="xy", scale_units="xy", scale=1, color="#666", **style)
    axes.scatter(points[:, 0], points[:, 1], 200, "#9ecae1", zorder=2)
    for label, (x, y) in zip(labels, points, strict=True):
        axes.text(x, y, str(label), size=7, ha="center", va="center", parse_math=False)
    axes.set_aspect("equal")
    axes.set_axis_off()
    return figure
