"""Moves pixels between arrays (row, pixel), tiles, and the lanes of a search.

In a search, pixels wait in a queue, and each lane takes the next as soon as its own is done.
Sets of lanes are the bits of an integer.
"""

from typing import Any, NamedTuple

import numpy as np

from lildask.solver.compiled.lanes import (
    LANES,
    get_lane,
    inlined,
    kernel,
    load_run,
    lowest_bit,
    set_lane,
    splat,
    sqrt,
    store_run,
    view,
    where,
)
from lildask.solver.compiled.workspace import LaneArray, Sizes, Workspace
from lildask.solver.observations import ABSURD, Chunk
from lildask.solver.tables import Integers
from lildask.sphere.pixels import BEYOND_ANY_SKY

ALL_LANES = (1 << LANES) - 1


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
def observe(size: Sizes, work: Workspace, chunk: Chunk, pixels: Integers) -> None:
    """Fill the workspace's data, weight and cross: the twin of `observations.whiten`."""
    signal, variance, channels, rows = work.data, work.weight, size.channels, size.rows
    load_tile(signal, chunk.signal, pixels)
    load_tile(variance, chunk.variance, pixels)
    load_tile(work.cross, chunk.covariance, pixels)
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


@inlined
def data_power(size: Sizes, work: Workspace) -> Any:
    """The sum of the data's squares, in units of the noise."""
    power = splat(0.0)
    for row in range(size.rows):
        power += work.data[row] * work.data[row]
    return power


class Queue(NamedTuple):
    """The pixels of one search, and where their minima go."""

    records: LaneArray  # (tile, row)
    minima: LaneArray  # (tile, row)
    wanted: Integers  # (tile,): its lanes that are to be searched
    pixel_in: Integers  # (lane,)
    jumps_made: Integers  # (lane,)
    revivals_made: Integers  # (lane,)


@inlined
def admit(
    queue: Queue, size: Sizes, work: Workspace, idle: int, tile: int, waiting: int
) -> tuple[int, int, int]:
    """Copy records into the `idle` lanes, first those `waiting` in `tile`, then the next tiles'.

    Returns the lanes that were filled, and the new `tile` and `waiting`.
    """
    left = idle
    while left:
        while not waiting and tile + 1 < len(queue.wanted):
            tile += 1
            waiting = queue.wanted[tile]
        if not waiting:
            break
        lane, source = lowest_bit(left), lowest_bit(waiting)
        left, waiting = left & (left - 1), waiting & (waiting - 1)
        queue.pixel_in[lane] = tile * LANES + source
        _copy_lane(work.data, lane, view(queue.records, (tile, 0)), source, size.record)
    return idle & ~left, tile, waiting


@inlined
def home_of(queue: Queue, lane: int) -> tuple[LaneArray, int]:
    """The tile of minima, and the lane in it, of the pixel in `lane`."""
    pixel = queue.pixel_in[lane]
    return view(queue.minima, (pixel // LANES, 0)), pixel % LANES


@inlined
def deliver(queue: Queue, size: Sizes, work: Workspace, lanes: int) -> None:
    """Copy the minima of `lanes` to their pixels."""
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        home, place = home_of(queue, lane)
        _copy_lane(home, place, work.best, lane, size.minimum)


@inlined
def _copy_lane(target: LaneArray, to: int, source: LaneArray, lane: int, count: int) -> None:
    for row in range(0, count - 1, 2):
        set_lane(target, row, to, get_lane(source, row, lane))
        set_lane(target, row + 1, to, get_lane(source, row + 1, lane))
    set_lane(target, count - 1, to, get_lane(source, count - 1, lane))
