"""The compiled search of a `BoxTree`. Importing it imports numba, so that is left until needed."""

import math

import numpy as np

from xmstou._jit import helper, kernel
from xmstou._types import Bools, Floats, Ints
from xmstou.kriging.box_tree import LEAF, ROOT, BoxTree, Walk
from xmstou.kriging.neighbourhoods import Neighbourhoods
from xmstou.kriging.search_tables import EVERY_FRAME, NONE, QUANTA, Barred, Queries, Window


@kernel
def search_boxes(
    known: Bools,
    tree: BoxTree,
    window: Window,
    centres: Floats,
    drift: Floats,
    radius: float,
    queries: Queries,
    barred: Barred,
    walk: Walk,
    result: Neighbourhoods,
) -> None:
    """Fill each target's row of `result` with its nearest values, by branch and bound.

    `queries.lists` tells each target's row of `centres`. The neighbours and their order are those
    of `merge_nearest`: by squared distance, then by the frame's slot, and then by the place.
    """
    first_leaf = len(tree.lows) // 2
    square_radius = np.rint(radius * radius * QUANTA)
    for query in range(len(queries.rows)):
        row = queries.rows[query]
        time = queries.windows[query]
        frames = result.frames[row]
        places = result.places[row]
        count = 0
        worst = math.inf  # the square of the last neighbour, once the row is full

        for slot in range(window.frames.shape[1]):
            frame = window.frames[time, slot]
            in_time = window.squares[time, slot]
            if frame == NONE or in_time >= worst:
                break
            lag = window.shift_lags[window.shifts[time, slot]]
            for axis in range(len(drift)):
                walk.centre[axis] = centres[queries.lists[query], axis] + lag * drift[axis]
            has_bar = barred.frames[row] in (EVERY_FRAME, frame)

            height = _push(tree, frame, ROOT, walk, 0)
            while height:
                height -= 1
                node = walk.nodes[height]
                if walk.bounds[height] > min(worst - in_time, square_radius):
                    continue
                if node < first_leaf:
                    height = _push_children(tree, frame, node, walk, height)
                    continue

                start = (node - first_leaf) * LEAF
                for i in range(start, min(start + LEAF, len(tree.places))):
                    place = tree.places[i]
                    if not known[frame, place]:
                        continue
                    if has_bar and barred.first_places[row] <= place <= barred.last_places[row]:
                        continue
                    in_space = _square_to_place(tree, i, walk.centre)
                    if in_space > min(worst - in_time, square_radius):
                        continue
                    count = _insert(in_space + in_time, slot, place, walk, places, count)
                    if count == len(places):
                        worst = walk.squares[count - 1]

        for k in range(count):
            frames[k] = window.frames[time, walk.slots[k]]
        result.counts[row] = count


@helper
def _square_to_place(tree: BoxTree, i: int, centre: Floats) -> float:
    """Return the squared distance to the tree's place `i`, in quanta."""
    total = 0.0
    for axis in range(len(centre)):
        total += (tree.positions[i, axis] - centre[axis]) ** 2
    # By way of the distance, it rounds as the squares in the lists of places do.
    return float(np.rint(math.sqrt(total) ** 2 * QUANTA))


@helper
def _push(tree: BoxTree, frame: int, node: int, walk: Walk, height: int) -> int:
    """Put a box on the stack unless it is empty in this frame, and return the stack's height."""
    if not tree.has_values[frame, node]:
        return height
    total = 0.0
    for axis in range(len(walk.centre)):
        position = walk.centre[axis]
        total += max(tree.lows[node, axis] - position, position - tree.highs[node, axis], 0.0) ** 2
    walk.nodes[height] = node
    walk.bounds[height] = total * QUANTA - 1  # a place's square may be rounded down
    return height + 1


@helper
def _push_children(tree: BoxTree, frame: int, node: int, walk: Walk, height: int) -> int:
    """Push a node's children with the nearer on top, since its values may rule the other out."""
    top = _push(tree, frame, 2 * node, walk, height)
    top = _push(tree, frame, 2 * node + 1, walk, top)
    if top == height + 2 and walk.bounds[height] < walk.bounds[height + 1]:
        nearer = walk.bounds[height]
        walk.bounds[height] = walk.bounds[height + 1]
        walk.bounds[height + 1] = nearer
        walk.nodes[height] = 2 * node + 1
        walk.nodes[height + 1] = 2 * node
    return top


@helper
def _insert(square: float, slot: int, place: int, walk: Walk, places: Ints, count: int) -> int:
    """Sort a value in among the `count` best so far, and return how many there are then."""
    k = count
    while k and walk.squares[k - 1] >= square:
        # Slots are searched in turn, so a tie with another slot is always lost.
        if walk.squares[k - 1] == square and (walk.slots[k - 1] < slot or places[k - 1] < place):
            break
        if k < len(places):
            walk.squares[k] = walk.squares[k - 1]
            walk.slots[k] = walk.slots[k - 1]
            places[k] = places[k - 1]
        k -= 1
    if k < len(places):
        walk.squares[k] = square
        walk.slots[k] = slot
        places[k] = place
    return min(count + 1, len(places))
