"""A tree of boxes around the data's places, which knows in which frames each box has values.

Inside a gap, a list of the nearest places must cover the whole gap before it reaches a value. A
search of this tree skips an empty box at once, so its work does not grow with the area of the gap.

The places come in an order that keeps near ones together, and each run of `LEAF` of them is a leaf.
Node 1 is the root, and the node `n` has the children `2 n` and `2 n + 1`.

References
----------
Roussopoulos, Kelley and Vincent (1995), Nearest neighbor queries, Proceedings of the ACM SIGMOD
International Conference on Management of Data, 71-79.
"""

from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Bools, Floats, Ints

LEAF = 8  # places; a round choice, between visiting more boxes and measuring more places
ROOT = 1  # node 0 is unused, so that children are found by doubling


class BoxTree(NamedTuple):
    """The tree for one block of data.

    Attributes
    ----------
    places, positions : ndarray
        The places' numbers, and their positions on (place, axis), in the order of the leaves.
    lows, highs : ndarray
        The corners of the boxes, on (node, axis).
    has_values : ndarray
        Whether a box holds any value, on (frame, node).
    """

    places: Ints
    positions: Floats
    lows: Floats
    highs: Floats
    has_values: Bools

    @classmethod
    def for_places(cls, places: Ints, positions: Floats, known: Bools) -> "BoxTree":
        """Return the tree with these places as its leaves. `known` lies on (frame, all places)."""
        has_values = _by_node(np.logical_or, known.take(places, axis=1).T, empty=False)
        return cls(
            places=places,
            positions=positions,
            lows=_by_node(np.minimum, positions, empty=np.inf),
            highs=_by_node(np.maximum, positions, empty=-np.inf),
            has_values=np.ascontiguousarray(has_values.T),
        )


class TreeWorkspace(NamedTuple):
    """The work arrays of a search of the tree, since a kernel allocates nothing.

    `nodes` is a stack of the boxes that are still to be visited, and `bounds` holds their squared
    distances from the `centre`. For the nearest neighbours so far, `squares` holds the squared
    distances, and `ranks` the ranks of their frames in the window.
    """

    centre: Floats
    nodes: Ints
    bounds: Floats
    squares: Floats
    ranks: Ints

    @classmethod
    def for_tree(cls, tree: BoxTree, count: int) -> "TreeWorkspace":
        """Return the arrays that a search for `count` neighbours needs."""
        depth = len(tree.lows).bit_length()  # the stack holds one box for each level, and one more
        return cls(
            centre=np.empty(tree.positions.shape[1]),
            nodes=np.empty(depth, np.int64),
            bounds=np.empty(depth),
            squares=np.empty(count),
            ranks=np.empty(count, np.int64),
        )


def _by_node(combine: np.ufunc, by_place: Array, empty: float) -> Array:
    """Combine the rows of each node's places. Nodes without places get the value `empty`."""
    by_leaf = combine.reduceat(by_place, np.arange(0, len(by_place), LEAF))
    first = 1 << (len(by_leaf) - 1).bit_length()  # the first node of a level is also its length
    by_node = np.full((2 * first, by_place.shape[1]), empty, by_place.dtype)
    by_node[first : first + len(by_leaf)] = by_leaf
    while first > ROOT:
        level = by_node[first : 2 * first]
        by_node[first // 2 : first] = combine(level[::2], level[1::2])
        first //= 2
    return by_node
