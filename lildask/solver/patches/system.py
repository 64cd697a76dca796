"""The one linear system over all patches, given as a small block for each cell.

An index whose patches lie within those of all the others is eliminated exactly, patch by patch.
What is then left has patches that cross, and is factorised as a sparse matrix.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.tables import Integers

# Numbers in the columns of an inverse that are found at a time.
_BLOCK = 2**22


class _Merge(NamedTuple):
    """From cells to the patches of one index."""

    order: Integers
    starts: Integers
    patch_of: Integers

    def add(self, values: Floats) -> Floats:
        return np.add.reduceat(values.take(self.order, axis=-1), self.starts, axis=-1)


class System:
    """The structure of `patches` (shared, cell). Matrices must sum to a positive definite one."""

    def __init__(self, patches: Integers) -> None:
        counts = [np.count_nonzero(np.bincount(row)) for row in patches]
        self._order = np.argsort(np.negative(counts), kind="stable")
        self._back = np.argsort(self._order)
        self._merges: list[_Merge | None] = []
        left = patches[self._order]
        for index in self._order:
            merge = None if counts[index] == left.shape[1] else _merge_by(left[0])
            if merge:
                merged = left[:, merge.order[merge.starts]]
                if (merged[:, merge.patch_of] != left).any():
                    break
                left = merged
            self._merges.append(merge)
            left = left[1:]
        numbers = [np.unique(row, return_inverse=True)[1] for row in left]
        self._ends = np.cumsum([0, *(row.max() + 1 for row in numbers)])
        self._places = np.reshape(numbers, left.shape).astype(np.int64) + self._ends[:-1, None]

    def solve(self, matrix: Floats, gradient: Floats) -> Floats:
        """Each cell's values of the solution."""
        order = self._order
        return self._solve(matrix[np.ix_(order, order)], gradient[order], 0)[self._back]

    def covariance(self, matrix: Floats) -> Floats:
        """Each cell's block of the inverse."""
        inverse = self._invert(matrix[np.ix_(self._order, self._order)], 0)
        return inverse[np.ix_(self._back, self._back)]

    def modes(self, covariance: Floats) -> Floats:
        """Its Cholesky factor (mode, index, cell), from the coarsest patches to the finest."""
        return square_root(covariance, self._order[::-1])

    def _solve(self, matrix: Floats, gradient: Floats, level: int) -> Floats:
        if not len(matrix):
            return gradient
        if level == len(self._merges):
            total = np.bincount(self._places.ravel(), gradient.ravel())
            return _factorise(self._sparse(matrix)).solve(total)[self._places]
        if merge := self._merges[level]:
            matrix, gradient = merge.add(matrix), merge.add(gradient)
        ratio, left = _eliminate(matrix)
        rest = self._solve(left, gradient[1:] - ratio * gradient[0], level + 1)
        solution = np.vstack([gradient[0] / matrix[0, 0] - (ratio * rest).sum(axis=0), rest])
        return solution.take(merge.patch_of, axis=-1) if merge else solution

    def _invert(self, matrix: Floats, level: int) -> Floats:
        if not len(matrix):
            return matrix
        if level == len(self._merges):
            return self._invert_crossing(matrix)
        if merge := self._merges[level]:
            matrix = merge.add(matrix)
        ratio, left = _eliminate(matrix)
        inverse = np.empty_like(matrix)
        inverse[1:, 1:] = self._invert(left, level + 1)
        inverse[0, 1:] = inverse[1:, 0] = -(inverse[1:, 1:] * ratio).sum(axis=1)
        inverse[0, 0] = 1 / matrix[0, 0] - (ratio * inverse[0, 1:]).sum(axis=0)
        return inverse.take(merge.patch_of, axis=-1) if merge else inverse

    def _sparse(self, matrix: Floats) -> Any:
        from scipy.sparse import coo_array

        rows, columns = np.broadcast_arrays(self._places[:, None], self._places[None])
        return coo_array((matrix.ravel(), (rows.ravel(), columns.ravel()))).tocsc()

    def _invert_crossing(self, matrix: Floats) -> Floats:
        """Columns are solved for all but the index of most patches, whose own entries follow."""
        places, size = self._places, self._ends[-1]
        factors, inverse = _factorise(self._sparse(matrix)), np.empty_like(matrix)
        width = max(_BLOCK // size, 1)
        for first in range(self._ends[1], size, width):
            columns = factors.solve(np.eye(size, min(width, size - first), -first, order="F"))
            for index, own in enumerate(places - first):
                cells = np.flatnonzero((own >= 0) & (own < width))
                inverse[:, index, cells] = columns[places[:, cells], own[cells]]
        inverse[1:, 0] = inverse[0, 1:]
        coupled = np.bincount(places[0], (matrix[0, 1:] * inverse[0, 1:]).sum(axis=0))
        inverse[0, 0] = ((1 - coupled) / np.bincount(places[0], matrix[0, 0]))[places[0]]
        return inverse


def square_root(covariance: Floats, order: Iterable[int]) -> Floats:
    """Each cell's Cholesky factor (mode, index, cell), with the indices taken in `order`."""
    left, modes = covariance.copy(), np.empty_like(covariance)
    for index in order:
        variance = left[index, index]
        modes[index] = np.where(variance > 0, left[index] / np.sqrt(variance), 0)
        left -= modes[index, :, None] * modes[index]
    return modes


def _merge_by(patches: Integers) -> _Merge:
    order = np.argsort(patches, kind="stable")
    is_first = np.diff(patches[order], prepend=-1) != 0
    patch_of = np.empty_like(order)
    patch_of[order] = is_first.cumsum() - 1
    return _Merge(order, np.flatnonzero(is_first), patch_of)


def _eliminate(matrix: Floats) -> tuple[Floats, Floats]:
    """How the first variable follows the others, and the matrix that it leaves them."""
    ratio = matrix[0, 1:] / matrix[0, 0]
    return ratio, matrix[1:, 1:] - ratio[:, None] * matrix[0, 1:]


def _factorise(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    # Positive definite, so it needs no pivots, and an ordering that keeps its symmetry.
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
