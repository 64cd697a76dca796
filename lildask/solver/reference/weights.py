"""The least-squares amplitudes of many skies, with one fit's indices, noise and components."""

import numpy as np

from lildask._typing import Array, Floats
from lildask.solver.observations import Chunk, Observations, take_pixels, whiten
from lildask.solver.reference.linear_model import expand
from lildask.solver.reference.tableau import contract, normal_equations, sweep_in
from lildask.solver.tables import Booleans, Integers, Tables
from lildask.sphere.pixels import BEYOND_ANY_SKY

_BATCH = 8192


def weigh_pixels(
    tables: Tables, chunk: Chunk, active: Array, skies: Array, members: Integers, result: Array
) -> None:
    """Fill the pixels `members` of `result` (sky, row, pixel), for `skies` (sky, row, pixel).

    Its rows are the amplitudes of the `active` components and then, if it has room, the residual.
    The chunk's `fixed` holds all indices.
    """
    for first in range(0, members.size, _BATCH):
        own = members[first : first + _BATCH]
        part = Chunk(*take_pixels(own, *chunk))
        observed, wanted = whiten(part), active[:, own].repeat(tables.stokes_count, axis=0) > 0
        columns = expand(tables, observed, part.fixed.astype(float))[: len(wanted)]
        tableau = normal_equations(columns)
        entered = sweep_in(tableau, wanted)
        for sky, rows in zip(skies, result, strict=True):
            rows[:, own] = _weigh(observed, columns, -tableau, entered, sky[:, own])[: len(rows)]


def _weigh(
    observed: Observations, columns: Floats, inverse: Floats, entered: Booleans, sky: Array
) -> Floats:
    used, pairs = observed.weight > 0, len(observed.cross)
    sky = np.where(used, np.where(np.abs(sky) < BEYOND_ANY_SKY, sky, np.nan), 0)
    data = sky * observed.weight
    data[len(data) - pairs :] += observed.cross * sky[:pairs]
    pulls = np.where(entered, contract("rp,krp->kp", data, columns), 0)
    amplitudes = np.where(entered, contract("jp,kjp->kp", pulls, inverse), 0)
    left = data - contract("krp,kp->rp", columns, amplitudes)
    residual = np.where(used, left / observed.weight, 0)
    left[len(data) - pairs :] -= observed.cross * residual[:pairs]
    return np.vstack([amplitudes, np.where(used, left / observed.weight, 0)])
