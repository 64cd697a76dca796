"""Moves between arrays (row, pixel) and tiles, and the twin of `solver.observations`."""

from typing import Any

import numpy as np

from lildask.solver.compiled.lanes import (
    LANES,
    get_lane,
    inlined,
    kernel,
    load_run,
    set_lane,
    splat,
    sqrt,
    store_run,
    where,
)
from lildask.solver.compiled.workspace import LaneArray, Workspace
from lildask.solver.observations import ABSURD
from lildask.solver.tables import Integers
from lildask.sphere.pixels import BEYOND_ANY_SKY


@inlined
def _is_run(pixels: Integers) -> bool:
    return len(pixels) == LANES and pixels[-1] - pixels[0] == LANES - 1


@kernel
def load_tile(target: LaneArray, rows: Any, pixels: Integers) -> None:
    """Copy ``rows[:, pixels]``, for up to `LANES` rising pixels. Spare lanes become NaN."""
    for row in range(len(rows)):
        if _is_run(pixels):
            target[row] = load_run(rows, row, pixels[0])
        else:
            target[row] = np.nan
            for lane in range(len(pixels)):
                set_lane(target, row, lane, rows[row, np.uint64(pixels[lane])])


@kernel
def store_tile(rows: Any, pixels: Integers, source: LaneArray) -> None:
    """The inverse of `load_tile`."""
    for row in range(len(rows)):
        if _is_run(pixels):
            store_run(rows, row, pixels[0], source[row])
        else:
            for lane in range(len(pixels)):
                rows[row, np.uint64(pixels[lane])] = get_lane(source, row, lane)


@inlined
def whiten(work: Workspace, channels: int, rows: int) -> None:
    """Turn the signal, variance and QU covariance in the workspace into data, weight and cross."""
    signal, variance = work.data, work.weight
    for row in range(rows):
        valid = (abs(signal[row]) < BEYOND_ANY_SKY) & (variance[row] > 0.0)
        valid = valid & (variance[row] < ABSURD)
        signal[row] = where(valid, signal[row], 0.0)
        variance[row] = where(valid, variance[row], np.inf)
    for q in range(rows - channels):
        u, product = channels + q, variance[q] * variance[channels + q]
        covariance = where(product < np.inf, work.cross[q], 0.0)
        sound = covariance * covariance < product
        slope = work.cross[q] = where(sound, covariance / variance[q], 0.0)
        signal[u] -= slope * signal[q]
        variance[u] = where(sound, variance[u] - slope * covariance, np.inf)
        variance[q] = where(sound, variance[q], np.inf)
    for row in range(rows):
        work.weight[row] = 1.0 / sqrt(variance[row])
        work.data[row] *= work.weight[row]
    for q in range(rows - channels):
        work.cross[q] *= -work.weight[channels + q]


@inlined
def count_data(weight: LaneArray, rows: int) -> Any:
    count = splat(0.0)
    for row in range(rows):
        count += where(weight[row] > 0.0, 1.0, 0.0)
    return count
