"""The compiled search of a `BoxTree`. Importing it imports numba, so that is left until needed."""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Bools, Floats, Ints
from xmstou.kriging.box_tree import LEAF, ROOT, BoxTree, TreeWorkspace
from xmstou.kriging.neighbourhoods import Neighbourhoods
from xmstou.kriging.search_tables import EVERY_FRAME, NONE, QUANTA, FrameWindow, Queries


@kernel
def search_boxes(
    known: Bools,
    tree: BoxTree,
    window: FrameWindow,
    centres: Floats,
    drift: Floats,
    radius: float,
    queries: Queries,
    work: TreeWorkspace,
    result: Neighbourhoods,
) -> None:
    """Fill each target's row of `result` with its nearest values, by branch and bound.

    The neighbours are the same as those of `merge_nearest`, and in the same order: by squared
    distance, then by the frame's rank in the window, and then by the number of the place.
    """
    first_leaf = len(tree.lows) // 2
    square_radius = np.rint(radius * radius * QUANTA)
    for query in range(len(queries.rows)):
        row = queries.rows[query]
        time = queries.times[query]
        frames = result.frames[row]
        places = result.places[row]
        first = queries.first_excluded[query]
        last = queries.last_excluded[query]
        count = 0
        worst = math.inf  # the squared distance of the last neighbour, once the row is full

        for rank in range(window.frames.shape[1]):
            frame = window.frames[time, rank]
            in_time = window.squares[time, rank]
            if frame == NONE or in_time >= worst:
                break
            lag = window.shift_lags[window.shifts[time, rank]]
            for axis in range(len(drift)):
                work.centre[axis] = centres[queries.places[query], axis] + lag * drift[axis]
            excludes = queries.excluded_frames[query] in (EVERY_FRAME, frame)

            height = _push(tree, frame, ROOT, work, 0)
            while height:
                height -= 1
                node = work.nodes[height]
                if work.bounds[height] > min(worst - in_time, square_radius):
                    continue
                if node < first_leaf:
                    height = _push_children(tree, frame, node, work, height)
                    continue

                start = (node - first_leaf) * LEAF
                for i in range(start, min(start + LEAF, len(tree.places))):
                    place = tree.places[i]
                    if not known[frame, place]:
                        continue
                    if excludes and first <= place <= last:
                        continue
                    in_space = _square_to_place(tree, i, work.centre)
                    if in_space > min(worst - in_time, square_radius):
                        continue
                    count = _insert(in_space + in_time, rank, place, work, places, count)
                    if count == len(places):
                        worst = work.squares[count - 1]

        for k in range(count):
            frames[k] = window.frames[time, work.ranks[k]]
        result.counts[row] = count


@helper
def _square_to_place(tree: BoxTree, i: int, centre: Floats) -> float:
    """Return the squared distance to the tree's place `i`, in quanta."""
    total = 0.0
    for axis in range(len(centre)):
        total += (tree.positions[i, axis] - centre[axis]) ** 2
    # The k-d tree's lists square a distance, so taking the root first gives the same rounding.
    return float(np.rint(math.sqrt(total) ** 2 * QUANTA))


@helper
def _push(tree: BoxTree, frame: int, node: int, work: TreeWorkspace, height: int) -> int:
    """Put a box on the stack unless it is empty in this frame, and return the stack's height."""
    if not tree.has_values[frame, node]:
        return height
    total = 0.0
    for axis in range(len(work.centre)):
        position = work.centre[axis]
        total += max(tree.lows[node, axis] - position, position - tree.highs[node, axis], 0.0) ** 2
    work.nodes[height] = node
    work.bounds[height] = total * QUANTA - 1  # less 1, since a square may be rounded down
    return height + 1


@helper
def _push_children(tree: BoxTree, frame: int, node: int, work: TreeWorkspace, height: int) -> int:
    """Push a node's children with the nearer on top, since its values may rule the other out."""
    top = _push(tree, frame, 2 * node, work, height)
    top = _push(tree, frame, 2 * node + 1, work, top)
    if top == height + 2 and work.bounds[height] < work.bounds[height + 1]:
        nearer = work.bounds[height]
        work.bounds[height] = work.bounds[height + 1]
        work.bounds[height + 1] = nearer
        work.nodes[height] = 2 * node + 1
        work.nodes[height + 1] = 2 * node
    return top


@helper
def _insert(
    square: float, rank: int, place: int, work: TreeWorkspace, places: Ints, count: int
) -> int:
    """Insert a candidate among the `count` nearest so far, and return the new count."""
    k = count
    while k and work.squares[k - 1] >= square:
        # Frames are searched in order, so a candidate loses any tie with another frame.
        if work.squares[k - 1] == square and (work.ranks[k - 1] < rank or places[k - 1] < place):
            break
        if k < len(places):
            work.squares[k] = work.squares[k - 1]
            work.ranks[k] = work.ranks[k - 1]
            places[k] = places[k - 1]
        k -= 1
    if k < len(places):
        work.squares[k] = square
        work.ranks[k] = rank
        places[k] = place
    return min(count + 1, len(places))
