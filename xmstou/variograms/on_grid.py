"""Sums over the pairs of a grid, whether its values are in memory or in chunks."""

from typing import Any

from xmstou.variograms import pairs
from xmstou.variograms.pairing import Pairing


def sums(values: Any, pairing: Pairing, label: str | None = None) -> Any:
    """Return the sums on (replicates..., class, 2), lazily if the values are lazy."""
    if not hasattr(values, "dask"):
        return pairs.sums(values, pairing, label)

    from xmstou.variograms import graph

    return graph.lazy_sums(graph.merge_small_chunks(values), pairing)
