"""The twin of `reference.weights`."""

import numpy as np

from lildask._typing import Array, Floats
from lildask.solver.compiled.lanes import LANES, inlined, kernel, splat, view, where
from lildask.solver.compiled.linear_model import fill_columns
from lildask.solver.compiled.tableau import sweep_in
from lildask.solver.compiled.transfer import load_tile, observe, store_tile
from lildask.solver.compiled.workspace import LaneArray, Sizes, Workspace, carve, sizes_of
from lildask.solver.observations import Chunk
from lildask.solver.tables import Integers, Tables
from lildask.sphere.pixels import BEYOND_ANY_SKY


def scratch_length(size: Sizes) -> int:
    """How many `Lanes` `weigh_pixels` takes beyond a workspace."""
    return size.amplitudes + size.rows


@kernel
def weigh_pixels(
    tables: Tables,
    chunk: Chunk,
    active: Array,
    skies: Array,
    pixels: Integers,
    result: Array,
    memory: Floats,
) -> None:
    size, work = sizes_of(tables), carve(tables, memory)
    for first in range(0, len(pixels), LANES):
        own = pixels[first : first + LANES]
        observe(size, work, chunk, own)
        load_tile(work.indices, chunk.fixed, own)
        load_tile(work.included, active, own)
        fill_columns(tables, work)
        _invert_normal_matrix(tables, work)
        for sky in range(len(skies)):
            load_tile(view(work.rest, size.amplitudes), skies[sky], own)
            _weigh(size, work, work.rest, result.shape[1] > size.amplitudes)
            store_tile(result[sky], own, work.rest)


@inlined
def _invert_normal_matrix(tables: Tables, work: Workspace) -> None:
    size, box = sizes_of(tables), work.amplitudes
    for i in range(size.amplitudes):
        box.in_fit[i] = work.included[i >> (tables.stokes_count - 1)]
        box.tableau[size.amplitudes, i] = 0.0
        for j in range(i + 1):
            total = splat(0.0)
            for row in range(size.rows):
                total += work.columns[i, row] * work.columns[j, row]
            box.tableau[i, j] = total
    sweep_in(box, size.amplitudes + 1, size.amplitudes)


@inlined
def _weigh(size: Sizes, work: Workspace, out: LaneArray, with_residual: bool) -> None:
    """`out` has room for the amplitudes, and then holds a sky, which becomes its residual."""
    box, sky = work.amplitudes, view(out, size.amplitudes)
    for row in range(size.rows):
        value = where(abs(sky[row]) < BEYOND_ANY_SKY, sky[row], np.nan)
        sky[row] = where(work.weight[row] > 0.0, value, 0.0)
        work.data[row] = sky[row] * work.weight[row]
    for q in range(size.rows - size.channels):
        work.data[size.channels + q] += work.cross[q] * sky[q]
    for k in range(size.amplitudes):
        total = splat(0.0)
        for row in range(size.rows):
            total += work.columns[k, row] * work.data[row]
        box.column[k] = where(box.in_fit[k] > 0.0, total, 0.0)
    for k in range(size.amplitudes):
        total = splat(0.0)
        for j in range(size.amplitudes):
            total -= box.tableau[max(k, j), min(k, j)] * box.column[j]
        out[k] = where(box.in_fit[k] > 0.0, total, 0.0)
    for row in range(size.rows if with_residual else 0):
        left = work.data[row]
        for k in range(size.amplitudes):
            left -= work.columns[k, row] * out[k]
        if row >= size.channels:
            left -= work.cross[row - size.channels] * sky[row - size.channels]
        sky[row] = where(work.weight[row] > 0.0, left / work.weight[row], 0.0)
