"""A k-d tree whose leaves each hold `LEAF` points, but for the last of each patch.

Leaves are small where points are dense, and there are none where there are no points, so
clusters, thin shells and outliers need no tuning and memory follows the number of points.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from covflow.jit import inline, jit

LEAF = 32
_GUESSES = 5  # of the median from the range of the keys, before it is sought among the keys


class Tree(NamedTuple):
    """Points in tree order, padded with a leaf of infinities, and the nodes in pre-order."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    size: int
    boxes: np.ndarray  # (node, 6): the low corner, then the high one
    spans: np.ndarray  # (node, 2): the first leaf, and one past the last
    leaf_nodes: np.ndarray
    leaf_starts: np.ndarray  # the first row of each leaf, and then the size
    leaf_patches: np.ndarray
    patch_starts: np.ndarray  # the first leaf of each patch, and then the number of leaves
    patch_nodes: np.ndarray


def build_tree(
    columns: list[np.ndarray], sizes: np.ndarray | None = None, leaf: int = LEAF
) -> tuple[Tree, np.ndarray]:
    """The tree of the points with these three coordinates, and the row of each point in it.

    If the points come in patches of these `sizes`, the top of the tree halves the list of patches,
    so that each is a branch. A patch's last few points join the leaf before them.
    """
    size = len(columns[0])
    sizes = np.array([size]) if sizes is None else sizes
    counts = np.maximum((sizes + leaf // 2) // leaf, sizes > 0)
    patches, patch_starts = np.repeat(np.arange(len(sizes)), counts), np.append(0, counts.cumsum())
    leaves, shifts = len(patches), sizes.cumsum() - sizes - leaf * patch_starts[:-1]
    leaf_starts = np.append(leaf * np.arange(leaves) + shifts[patches], size)
    points = np.full((3, size + LEAF), np.inf)
    for target, column in zip(points, columns, strict=True):
        target[:size] = column
    order = np.arange(size, dtype=np.int32)
    nodes = max(2 * leaves - 1, 0)
    boxes, spans = np.empty((nodes, 6)), np.empty((nodes, 2), np.int32)
    parts = np.empty(leaves, np.int32), leaf_starts, patches, patch_starts, np.empty_like(sizes)
    tree = Tree(points[0], points[1], points[2], size, boxes, spans, *parts)
    if size:
        _split(tree, points, order)
    return tree, order


@jit
def _split(tree: Tree, points: np.ndarray, order: np.ndarray) -> None:
    boxes, spans, starts, patches = tree.boxes, tree.spans, tree.leaf_starts, tree.leaf_patches
    spans[0, 0], spans[0, 1] = 0, len(patches)
    for node in range(len(spans)):
        first, last = spans[node, 0], spans[node, 1]
        start, stop = starts[first], starts[last]
        widest, width = np.int64(0), -1.0  # a plain 0 would have its callees compiled twice
        for axis in range(3):
            low, high = _extremes(points, np.int64(axis), start, stop)
            boxes[node, axis], boxes[node, axis + 3] = low, high
            if high - low > width:
                widest, width = np.int64(axis), high - low
        patch = patches[first]
        if first == tree.patch_starts[patch] and last == tree.patch_starts[patch + 1]:
            tree.patch_nodes[patch] = node
        if last - first == 1:
            tree.leaf_nodes[first] = node
            continue
        if patch == patches[last - 1]:
            middle = (first + last) // 2
            _select(points, order, widest, start, starts[middle], stop, boxes[node, widest], width)
        else:
            middle = tree.patch_starts[(patch + patches[last - 1] + 1) // 2]
        right = node + 2 * (middle - first)
        spans[node + 1, 0], spans[node + 1, 1] = first, middle
        spans[right, 0], spans[right, 1] = middle, last


@functools.partial(inline, fastmath={"nnan", "nsz"})  # which lets the loop be vectorised
def _extremes(points: np.ndarray, axis: int, start: int, stop: int) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for row in range(np.uint64(start), np.uint64(stop)):
        key = points[axis, row]
        low, high = key if key < low else low, key if key > high else high
    return low, high


@inline
def _select(
    points: np.ndarray,
    order: np.ndarray,
    axis: int,
    start: int,
    rank: int,
    stop: int,
    low: float,
    width: float,
) -> None:
    """Quickselect: rearrange so that no key before `rank` is above a key from there on."""
    state, guesses, high = start + 1, _GUESSES, low + width
    while start < rank < stop:
        size = stop - start
        if guesses > 0 and size > 8:
            # Were the keys even, this would be just past `rank`, leaving it in the smaller part.
            share = (rank - start) / size
            pivot = low + (high - low) * (share + 3 * (0.5 - share) / math.sqrt(size))
        else:
            # Pseudo-random pivots keep sorted catalogues from being the slow case.
            state, step = state * 48271 % 2147483647, size // 3
            row = start + state % (size - 2 * step)
            a, b, c = points[axis, row], points[axis, row + step], points[axis, row + 2 * step]
            pivot, guesses = max(min(a, b), min(max(a, b), c)), 0
        split = _partition(points, order, axis, start, stop, pivot)
        if split == start and guesses <= 0:  # the pivot is the least key: move its equals away
            start = _partition(points, order, axis, start, stop, np.nextafter(pivot, np.inf))
        elif rank < split:
            stop, high = split, pivot
        else:
            start, low = split, pivot
        guesses -= 1


@inline
def _partition(
    points: np.ndarray, order: np.ndarray, axis: int, start: int, stop: int, pivot: float
) -> int:
    """Move the keys below `pivot` to the front. Always swapping is cheaper than a branch."""
    split = np.uint64(start)
    for row in range(np.uint64(start), np.uint64(stop)):
        is_below = points[axis, row] < pivot
        for column in range(3):
            points[column, row], points[column, split] = points[column, split], points[column, row]
        order[row], order[split] = order[split], order[row]
        split += np.uint64(is_below)
    return np.int64(split)  # type: ignore[return-value]


@inline
def leaf_rows(tree: Tree, leaf: int) -> tuple[int, int]:
    return tree.leaf_starts[np.uint64(leaf)], tree.leaf_starts[np.uint64(leaf + 1)]


@inline
def nearby_leaves(
    tree: Tree,
    centre: tuple[float, float, float],
    half: tuple[float, float, float],
    reach: float,
    reach_along: tuple[float, float, float],
    among: tuple[int, int],
    found: np.ndarray,
) -> int:
    """List, in order, those of a range of leaves that may be within reach of a box."""
    count, node = 0, 0
    least = min(min(reach_along[0], reach_along[1]), min(reach_along[2], reach))
    while node < len(tree.spans):
        first, last = tree.spans[node, 0], tree.spans[node, 1]
        if first >= among[1]:
            break
        nearest, farthest, is_near = 0.0, 0.0, last > among[0]
        for axis in range(3):
            below = tree.boxes[node, axis] - centre[axis]
            above = centre[axis] - tree.boxes[node, axis + 3]
            gap = max(max(below, above) - half[axis], 0.0)
            nearest += gap * gap
            span = max(-min(below, above) - half[axis], 0.0)
            farthest += span * span
            is_near &= gap <= reach_along[axis]
        if is_near & (nearest <= reach * reach):
            is_inside = farthest <= least * least
            if last - first > 1 and not is_inside:
                node += 1
                continue
            for leaf in range(max(first, among[0]), min(last, among[1])):
                found[count] = leaf
                count += 1
        node += 2 * (last - first) - 1
    return count
