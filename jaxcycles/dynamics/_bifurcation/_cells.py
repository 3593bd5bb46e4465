"""Cutting the unit square along curves, into cells that no curve passes through.

Between the places where curves end, turn back or cross, every vertical line meets the same curves
in the same order. Those strips, cut by the curves, are the cells.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

RESOLUTION = 5e-4
"""Features narrower than this fraction of a range are not told apart."""

_COLUMNS = 500


@dataclass(frozen=True, eq=False)
class Cell:
    """The part of the plane between `low` and `high`, over increasing `x`."""

    x: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def span(self, x: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bottom and the top at x."""
        return np.interp(x, self.x, self.low), np.interp(x, self.x, self.high)

    @property
    def height(self) -> float:
        """The greatest distance from bottom to top."""
        return float((self.high - self.low).max())

    @property
    def area(self) -> float:
        return float(np.trapezoid(self.high - self.low, self.x))


def cut(curves: list[np.ndarray], breaks: Iterable[float] = ()) -> list[list[Cell]]:
    """The cells between broken lines of (x, y) rows: strips from the left, each from the bottom.

    Strips also end at each x in `breaks`.
    """
    pieces = [piece for curve in curves for piece in _monotone_pieces(curve)]
    edges = [0.0]
    for x in sorted([*breaks, *(end for piece in pieces for end in piece[[0, -1], 0])]):
        if edges[-1] + RESOLUTION < x < 1 - RESOLUTION:
            edges.append(x)
    strips = []
    for left, right in itertools.pairwise([*edges, 1.0]):
        # Columns crowd towards the edges, where a curve that turns back is steepest.
        angles = np.linspace(0, np.pi, 9 + int((right - left) * _COLUMNS))
        x = left + (right - left) * (1 - np.cos(angles)) / 2
        across = [piece for piece in pieces if piece[0, 0] < (left + right) / 2 < piece[-1, 0]]
        heights = np.array([0 * x, *(np.interp(x, *piece.T) for piece in across), 0 * x + 1])
        x, heights = _with_crossings(x, heights)
        for columns in _runs_in_one_order(heights):
            levels = np.sort(heights[:, columns].clip(0, 1), axis=0)
            strips.append([Cell(x[columns], *pair) for pair in itertools.pairwise(levels)])
    return strips


def neighbours(strips: list[list[Cell]], curves: list[np.ndarray]) -> dict[Cell, list[Cell]]:
    """For each cell, those in the next strips that can be reached without crossing a curve."""
    joined: dict[Cell, list[Cell]] = {cell: [] for strip in strips for cell in strip}
    starts = np.concatenate([np.empty((0, 2)), *(curve[:-1] for curve in curves)])
    ends = np.concatenate([np.empty((0, 2)), *(curve[1:] for curve in curves)])
    for lefts, rights in itertools.pairwise(strips):
        edge = rights[0].x[0]
        near = (np.minimum(starts, ends)[:, 0] < edge + RESOLUTION) & (
            np.maximum(starts, ends)[:, 0] > edge - RESOLUTION
        )
        start_heights, end_heights = starts[near, 1], ends[near, 1]
        for left, right in itertools.product(lefts, rights):
            low, high = max(left.low[-1], right.low[0]), min(left.high[-1], right.high[0])
            y = (low + high) / 2
            if high - low > 2 * RESOLUTION and not ((start_heights > y) != (end_heights > y)).any():
                joined[left].append(right)
                joined[right].append(left)
    return joined


def join_up(x: np.ndarray, heights: list[list[float]]) -> list[np.ndarray]:
    """Segments through the `heights` at each x, which reach from one side to the other.

    Neighbours with as many heights are joined in order. Otherwise both run level, halfway.
    """
    segments = []
    columns = [(0.0, heights[0]), *zip(x, heights, strict=True), (1.0, heights[-1])]
    for (left, lefts), (right, rights) in itertools.pairwise(columns):
        if len(lefts) == len(rights):
            segments += [[(left, a), (right, b)] for a, b in zip(lefts, rights, strict=True)]
        else:
            segments += [[(left, y), ((left + right) / 2, y)] for y in lefts]
            segments += [[((left + right) / 2, y), (right, y)] for y in rights]
    return list(np.array(segments))


def _monotone_pieces(curve: np.ndarray) -> Iterator[np.ndarray]:
    """The curve, cut wherever it turns back, with each piece running to the right."""
    rightwards = np.diff(curve[:, 0]) > 0
    turns = np.flatnonzero(rightwards[1:] != rightwards[:-1]) + 1
    for first, last in itertools.pairwise([0, *turns, len(curve) - 1]):
        piece = curve[first : last + 1]
        yield piece if piece[-1, 0] > piece[0, 0] else piece[::-1]


def _with_crossings(x: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add a column just after each crossing, so that no cell reaches through to the other side."""
    lead = heights[:, None] - heights - 0.6 * RESOLUTION
    upper, lower, column = np.nonzero((lead[..., :-1] < 0) & (lead[..., 1:] > 0))
    before, after = lead[upper, lower, column], lead[upper, lower, column + 1]
    finer = np.union1d(x, x[column] + np.diff(x)[column] * before / (before - after))
    return finer, np.array([np.interp(finer, x, row) for row in heights])


def _runs_in_one_order(heights: np.ndarray) -> Iterator[slice]:
    """Runs of columns, sharing their ends, within which no two rows swap places."""
    first, last = 0, heights.shape[1] - 1
    below = np.zeros((len(heights), len(heights)), bool)
    for column in range(last + 1):
        now = heights[:, column, None] < heights[:, column] - RESOLUTION / 2
        if (below & now.T).any() and first < column < last:
            yield slice(first, column + 1)
            first, below = column, now
        below = below | now
    yield slice(first, last + 1)
