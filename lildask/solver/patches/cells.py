"""From the patches' labels to cells, with the faint rules, bounds and priors that hold in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.solver.problem import Problem, holding_shared
from lildask.solver.tables import Booleans, Integers


@dataclass(frozen=True)
class Sharing:
    """A problem, and the partition that each of its shared indices and faint rules follows."""

    problem: Problem
    partitions: Integers  # (shared,)
    rules: Booleans  # (rule, partition); a rule with none is decided in each pixel
    #: For 1, 4, 16 and more pixels, the variance of their noise's mean over that of white noise.
    redundancy: tuple[float, ...] = (1.0,)
    #: Whether all indices follow partition 0, and depart from the patches of partition 1
    #: and the regions of partition 2. See `departures`.
    departs: bool = False

    def redundancy_of(self, pixels: Floats) -> Floats:
        return np.interp(np.log2(pixels) / 2, range(len(self.redundancy)), self.redundancy)

    @cached_property
    def mode_partitions(self) -> Integers:
        """For each mode of the errors, the partition whose patches share it."""
        return np.arange(3).repeat(self.partitions.size) if self.departs else self.partitions

    @cached_property
    def indices(self) -> Integers:
        """The positions of the shared indices among all."""
        return np.flatnonzero(self.problem.shared)

    @cached_property
    def own(self) -> Integers:
        """The positions of the indices that each pixel fits for itself."""
        return np.flatnonzero(self.problem.tables.is_free & ~self.problem.shared)

    @cached_property
    def thresholds(self) -> Floats:
        """The fall in χ² that each component must pay for: the least penalty of a model with it."""
        choices = self.problem.choices
        return np.where(choices.candidates, choices.penalties[:, None], np.inf).min(axis=0)

    @cached_property
    def held(self) -> Problem:
        """The problem of one pixel, given the shared indices."""
        return holding_shared(self.problem)


class Survey(NamedTuple):
    """What is found of some cells without a fit."""

    labels: Integers  # (partition, cell)
    faint: Booleans  # (rule, cell): some pixel is faint
    bright: Booleans  # (rule, cell): some pixel is bright

    @classmethod
    def joined(cls, parts: Sequence["Survey"]) -> "Survey":
        return cls(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))


class Cells(NamedTuple):
    """What belongs to a patch is repeated in each of its cells."""

    patch: Integers  # (shared, cell)
    group: Integers  # (cell,)
    regime: Any  # (cell,): the faint rules that its patches put in force
    share: Floats  # (shared, cell): one over the number of cells in the patch
    lower: Floats
    upper: Floats
    start: Floats
    prior_mean: Floats
    prior_weight: Floats
    prior_information: Floats
    reciprocal: Booleans

    def take(self, cells: Integers) -> "Cells":
        """Some whole groups."""
        return Cells._make(field.take(cells, axis=-1) for field in self)

    def over_patches(self, values: Floats) -> Floats:
        """The sum of `values` (shared, cell) over each cell's patches."""
        pairs = zip(self.patch, values, strict=True)
        return np.array([np.bincount(patch, row)[patch] for patch, row in pairs])

    def over_groups(self, values: Any) -> Any:
        """The sum of `values` (..., cell) over each cell's group."""
        total = values.sum(axis=0) if values.ndim > 1 else values
        return np.bincount(self.group, total)[self.group]


def find_cells(labels: Integers) -> tuple[Integers, Integers]:
    """The cell of each pixel of `labels` (partition, pixel), and the labels of each cell."""
    # Neighbours mostly agree, so only the first of each run is sorted.
    starts = np.flatnonzero(np.append(True, (labels[:, 1:] != labels[:, :-1]).any(axis=0)))
    runs, cell = labels[:, starts], np.zeros(starts.size, dtype=np.int64)
    for row in runs:
        _, firsts, cell = np.unique(cell * starts.size + _numbered(row), True, True)
    return cell.repeat(np.diff(starts, append=labels.shape[1])), runs[:, firsts]


def lay_out(sharing: Sharing, survey: Survey) -> Cells:
    """A component is faint in a cell if no pixel is bright in any patch of its indices there."""
    problem, patches = sharing.problem, np.array([_numbered(row) for row in survey.labels])
    regime = np.zeros(patches.shape[1], dtype=np.uint8)
    for bit in np.flatnonzero(sharing.rules.any(axis=1)):
        faint, bright = survey.faint[bit], survey.bright[bit]
        verdicts = [
            ((np.bincount(patch, faint) > 0) & (np.bincount(patch, bright) == 0))[patch]
            for patch in patches[sharing.rules[bit]]
        ]
        regime |= np.all(verdicts, axis=0).astype(np.uint8) << int(bit)
    patch = patches[sharing.partitions]

    def largest(field: str, sign: int = 1) -> Floats:
        rows = np.array([getattr(tables, field)[sharing.indices] for tables in problem.regimes])
        return sign * np.array([*map(_largest_in_patch, patch, sign * rows.T[:, regime])])

    lower, upper = largest("lower"), largest("upper", -1)
    share = np.array([1 / np.bincount(row)[row] for row in patch])
    priors = largest("prior_mean"), largest("prior_weight"), largest("prior_information")
    start = largest("start").clip(lower, upper)
    reciprocal = np.broadcast_to(problem.tables.reciprocal[sharing.indices, None], patch.shape)
    return Cells(patch, _groups(patches), regime, share, lower, upper, start, *priors, reciprocal)


def _numbered(labels: Integers) -> Integers:
    return np.unique(labels, return_inverse=True)[1]


def _largest_in_patch(patch: Integers, values: Floats) -> Floats:
    largest = np.full(patch.size, -np.inf)
    np.maximum.at(largest, patch, values)
    return largest[patch]


def _groups(patches: Integers) -> Integers:
    """Nested patches make the coarsest ones groups. Otherwise, follow the links."""
    coarsest = patches[patches.max(axis=1).argmin()]
    if all((_largest_in_patch(row, coarsest.astype(float)) == coarsest).all() for row in patches):
        return coarsest
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = patches.shape[1]
    nodes = patches + count * np.arange(len(patches))[:, None]
    links = np.ones(nodes[1:].size), (nodes[:-1].ravel(), nodes[1:].ravel())
    return connected_components(coo_array(links, (nodes.size,) * 2), directed=False)[1][nodes[0]]
