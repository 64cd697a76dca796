"""The per-pixel steps of a search over patches, whose sums and steps numpy takes."""

from typing import Any

from lildask.physics.constants import Floats
from lildask.solver.compiled.lanes import LANES, kernel, view
from lildask.solver.compiled.linear_model import fill_curvature, linearise
from lildask.solver.compiled.transfer import load_tile, store_tile
from lildask.solver.compiled.workspace import carve, copy, sizes_of
from lildask.solver.observations import Observations
from lildask.solver.tables import Integers, Tables


@kernel
def expand_pixels(
    tables: Tables,
    observed: Observations,
    included: Floats,
    indices: Floats,
    amplitudes: Floats,
    pixels: Integers,
    result: Any,
    memory: Floats,
) -> None:
    """The rows of a `Linearised` or, if `amplitudes` has any rows, of a `Curvature`."""
    size, work = sizes_of(tables), carve(tables, memory)
    out = work.rest
    for first in range(0, len(pixels), LANES):
        own = pixels[first : first + LANES]
        load_tile(work.data, observed.data, own)
        load_tile(work.weight, observed.weight, own)
        load_tile(work.cross, observed.cross, own)
        load_tile(work.included, included, own)
        load_tile(work.indices, indices, own)
        load_tile(work.amplitudes.solution, amplitudes, own)
        if len(amplitudes):
            fill_curvature(tables, work)
            copy(out, work.variance, size.amplitudes)
            copy(view(out, size.amplitudes), work.lever, size.indices * size.amplitudes)
        else:
            out[size.amplitudes] = linearise(tables, work)
            copy(out, work.amplitudes.solution, size.amplitudes)
        side = size.indices + (len(amplitudes) == 0)
        matrix = view(out, len(result) - side * side)
        for i in range(side):
            for j in range(side):
                matrix[i * side + j] = work.steps.tableau[max(i, j), min(i, j)]
        store_tile(result, own, out)
