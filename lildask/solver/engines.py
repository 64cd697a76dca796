"""One face for the methods and engines, so that model selection is written once."""

from dataclasses import dataclass

import numpy as np

from lildask.physics.constants import Floats
from lildask.solver import bounded, fisher, linear_model, paper
from lildask.solver.bounded import Minimum
from lildask.solver.fisher import Errors
from lildask.solver.observations import Observations
from lildask.solver.problem import Problem
from lildask.solver.tables import Booleans, Integers, Tables, prior_information


@dataclass(frozen=True)
class NumpyEngine:
    """The `bounded` method in numpy. The other engines replace parts of it."""

    problem: Problem
    tables: Tables

    #: Pixels at a time: enough to hide the cost of a call, few enough to stay in cache.
    batch = 8192
    #: Whether a minimum without a component is also the minimum of the model that lacks it.
    finds_optimum = True

    linearise = staticmethod(linear_model.linearise)
    curvature = staticmethod(fisher.curvature)

    def search(self, observed: Observations, included: Booleans, start: Floats) -> Minimum:
        """The minimum of every pixel, or patch."""
        patch = self.problem.patch
        return bounded.minimise(self.linearise, self.tables, observed, included, start, patch)

    def revise(
        self, observed: Observations, included: Booleans, minimum: Minimum, pixels: Integers
    ) -> Minimum:
        """A copy of `minimum`, with `pixels` searched again from where they are."""
        revised = Minimum(*(array.copy() for array in minimum))
        if pixels.size:
            start = minimum.indices.take(pixels, axis=1)
            found = self.search(observed.take(pixels), included.take(pixels, axis=1), start)
            for array, values in zip(revised, found, strict=True):
                bounded.put(array, pixels, values)
        return revised

    def errors(self, observed: Observations, included: Booleans, minimum: Minimum) -> Errors:
        """Every free index counts, with its bounds as a prior."""
        free = np.broadcast_to(self.tables.is_free[:, None], minimum.indices.shape)
        matrix = self.curvature(self.tables, observed, included, minimum)
        return fisher.marginalise(matrix, free, prior_information(self.tables), self.problem.patch)


class PaperEngine(NumpyEngine):
    """The `paper` method."""

    # After a few iterations only a fifth of the pixels are still searching.
    batch = 16384
    finds_optimum = False

    def search(self, observed: Observations, included: Booleans, start: Floats) -> Minimum:
        return paper.minimise(self.problem.guide, self.tables, observed, included, start)

    def errors(self, observed: Observations, included: Booleans, minimum: Minimum) -> Errors:
        """Section 2.1 (i): an index on its bound, or one that is singular, leaves the matrix."""
        free = self.tables.is_free[:, None] & ~on_bound(self.tables, minimum.indices)
        matrix = self.curvature(self.tables, observed, included, minimum)
        return fisher.marginalise(matrix, free, np.zeros(len(free)))


def on_bound(tables: Tables, indices: Floats) -> Booleans:
    """Where a free index sits on a bound."""
    at_edge = (indices <= tables.lower[:, None]) | (indices >= tables.upper[:, None])
    return at_edge & tables.is_free[:, None]
