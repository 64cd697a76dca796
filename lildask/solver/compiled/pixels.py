"""The whole fit of some pixels: the twin of `reference.pixels`.

Pixels go through in batches that stay in the second cache.

Single precision is faster, and enough for most pixels. It leaves unfitted each pixel in
which its rounding could show, judged by that pixel alone, so that chunking changes nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Array
from lildask.flags import Flag
from lildask.solver.compiled import bounded, fisher, paper
from lildask.solver.compiled.lanes import (
    LANES,
    bits,
    inlined,
    is_single,
    kernel,
    splat,
    sqrt,
    view,
    where,
    with_stride,
)
from lildask.solver.compiled.transfer import (
    Queue,
    count_data,
    data_power,
    load_tile,
    observe,
    store_tile,
)
from lildask.solver.compiled.workspace import (
    CHI2,
    CONVERGED,
    ITERATIONS,
    OBJECTIVE,
    LaneArray,
    Sizes,
    Workspace,
    carve,
    copy,
    sizes_of,
)
from lildask.solver.observations import ABSURD, Chunk
from lildask.solver.problem import Choices
from lildask.solver.reference.paper import Guide
from lildask.solver.reference.tableau import SINGULAR
from lildask.solver.tables import Integers, Tables

TILES = 40
_AT_BOUND, _ABSENT = float(Flag.INDEX_AT_BOUND), float(Flag.COMPONENT_ABSENT)
_NOT_CONVERGED, _MISSING = float(Flag.NOT_CONVERGED), float(Flag.CHANNEL_MISSING)
_NOT_FITTED = float(Flag.NOT_FITTED)

# Single precision holds for data of at most this signal-to-noise, that leave at least this χ².
_BRIGHTEST, _LEAST_CHI2 = 300.0, 1e-3
# An amplitude's variance is at most this many times what it would be if it were fitted alone.
_MOST_INFLATION = 3000.0
# And that variance is in this range, in the amplitude's own unit, so that no product overflows.
_VARIANCES = (1e-24, 1e12)
# Two models whose scores are this close might change places.
_CLOSE = 2e-3


class Batch(NamedTuple):
    records: LaneArray  # (tile, row)
    minima: LaneArray  # (candidate × TILES + tile, row); one more candidate is the chosen one
    counts: LaneArray  # (tile,): valid data in the pixel, and at most 0 if it cannot be fitted
    summary: LaneArray  # one tile's rows of the result
    wanted: Integers  # (tile,): the lanes for the next search


def batch_length(size: Sizes, choices: Choices, result_rows: int) -> int:
    """How many `Lanes` a batch takes."""
    return TILES * (size.record + (len(choices.candidates) + 1) * size.minimum + 1) + result_rows


def _whole_fit(minimise: Callable[..., None], errors: Callable[..., None]) -> Any:
    """The kernel of the method that has this search and this rule for its errors."""

    @kernel
    def fit_pixels(
        tables: Tables,
        choices: Choices,
        guide: Guide,
        chunk: Chunk,
        pixels: Integers,
        result: Any,
        memory: Array,
        integers: Integers,
    ) -> None:
        """Fill the columns `pixels` of `result`, whose rows are those of `solve.Solution`."""
        size, work, count = sizes_of(tables), carve(tables, memory), len(choices.candidates)
        records = with_stride(work.rest, size.record)
        minima = with_stride(view(records, (TILES, 0)), size.minimum)
        counts = view(minima, ((count + 1) * TILES, 0))
        first_pair = 2 * (size.amplitudes + size.indices) + len(choices.selected)
        by_lane = integers[:LANES], integers[LANES : 2 * LANES], integers[2 * LANES : 3 * LANES]
        for first in range(0, len(pixels), TILES * LANES):
            own = pixels[first : first + TILES * LANES]
            wanted = integers[3 * LANES : 3 * LANES + (len(own) + LANES - 1) // LANES]
            batch = Batch(records, minima, counts, view(counts, TILES), wanted)
            _observe(tables, choices, work, batch, chunk, own)
            for candidate in range(count + 1):
                if candidate < count:
                    _prepare_search(tables, choices, batch, candidate)
                    limits = choices.jump_limits[candidate]
                else:
                    _choose(tables, choices, batch)
                    limits = choices.jump_limits[0][:0]
                found = view(minima, (candidate * TILES, 0))
                minimise(tables, guide, work, Queue(records, found, wanted, *by_lane), limits)
            for tile in range(len(wanted)):
                chosen = view(minima, (count * TILES + tile, 0))
                copy(work.data, view(records, (tile, 0)), size.record - size.indices)
                copy(work.indices, view(chosen, size.amplitudes), size.indices)
                if bits(counts[tile] > 0.0):
                    errors(tables, choices, work, chosen, view(batch.summary, first_pair))
                _summarise(tables, choices, work, batch, tile)
                store_tile(result, own[tile * LANES : (tile + 1) * LANES], batch.summary)

    return fit_pixels


#: The kernel of each method. Only one that is run gets compiled.
KERNELS = {
    "bounded": _whole_fit(bounded.minimise, fisher.scatter),
    "paper": _whole_fit(paper.minimise, fisher.plain),
}


def precisions(method: str, tables: Tables) -> tuple[type, ...]:
    """Those to try, in turn.

    Rounding moves the place where the paper's search stops, and where any search does in the flat
    valley that three indices make.
    """
    is_steady = method == "bounded" and np.count_nonzero(tables.is_free) <= 2
    return (np.float32, np.float64) if is_steady else (np.float64,)


@kernel
def _observe(
    tables: Tables, choices: Choices, work: Workspace, batch: Batch, chunk: Chunk, pixels: Integers
) -> None:
    """Fill the records, and find the pixels that have what a fit needs."""
    size, fixed = sizes_of(tables), work.step
    for tile in range(len(batch.wanted)):
        own = pixels[tile * LANES : (tile + 1) * LANES]
        observe(size, work, chunk, own)
        load_tile(fixed, chunk.fixed, own)
        count = count_data(work.weight, size.rows)
        usable, read = count >= choices.least_data, 0
        if is_single(work.data[0]):
            usable = usable & (count >= size.rows) & (data_power(size, work) < _BRIGHTEST**2)
        for i in range(size.indices):
            value = splat(np.nan)
            if len(chunk.fixed) == size.indices or not tables.is_free[i]:
                value, read = fixed[read], read + 1
            within = (value >= tables.lower[i]) & (value <= tables.upper[i])
            work.indices[i] = where(within, value, tables.start[i])
            if not tables.is_free[i]:
                usable = usable & within
        batch.counts[tile] = where(usable, count, -count)
        copy(view(batch.records, (tile, 0)), work.data, size.record)


@inlined
def _present(tables: Tables, minimum: LaneArray, component: int) -> Any:
    last = (component + 1) * tables.stokes_count - 1
    return abs(minimum[component * tables.stokes_count]) + abs(minimum[last]) > 0.0


@kernel
def _prepare_search(tables: Tables, choices: Choices, batch: Batch, candidate: int) -> None:
    """Set the records' model and start. A nested model goes on from its parent's minimum."""
    size, parent = sizes_of(tables), choices.parents[candidate]
    for tile in range(len(batch.wanted)):
        indices = view(batch.records, (tile, size.record - size.indices))
        included = view(indices, -size.components)
        differs = splat(0.0) > 0.0
        source = view(batch.minima, (max(parent, 0) * TILES + tile, 0))
        for k in range(size.components):
            included[k] = 1.0 if choices.candidates[candidate, k] else 0.0
            if not choices.candidates[candidate, k]:
                differs = differs | _present(tables, source, k)
        batch.wanted[tile] = bits(batch.counts[tile] > 0.0)
        if parent >= 0:
            batch.wanted[tile] &= bits(differs)
            copy(view(batch.minima, (candidate * TILES + tile, 0)), source, size.minimum)
            for i in range(size.indices):
                if tables.is_free[i]:
                    indices[i] = source[size.amplitudes + i]


@kernel
def _choose(tables: Tables, choices: Choices, batch: Batch) -> None:
    """Pick each pixel's model, and want again the pixels that then lose channels."""
    size, count = sizes_of(tables), len(choices.candidates)
    tail = size.tail
    for tile in range(len(batch.wanted)):
        record = view(batch.records, (tile, 0))
        included = view(record, size.record - size.indices - size.components)
        chosen = view(batch.minima, (count * TILES + tile, 0))
        least = splat(np.inf)
        for candidate in range(count - 1, -1, -1):
            minimum = view(batch.minima, (candidate * TILES + tile, 0))
            score = minimum[tail + OBJECTIVE] + choices.penalties[candidate]
            wins = ~(score > least)
            if is_single(score):
                is_close = (abs(score - least) > 0.0) & (abs(score - least) < _CLOSE)
                batch.counts[tile] = where(is_close, 0.0, batch.counts[tile])
            least = where(wins, score, least)
            for row in range(tail + ITERATIONS):
                chosen[row] = where(wins, minimum[row], chosen[row])
            for k in range(size.components):
                included[k] = where(
                    wins, 1.0 if choices.candidates[candidate, k] else 0.0, included[k]
                )
        for k in range(size.components):
            if choices.optional[k]:
                included[k] = where(_present(tables, chosen, k), 1.0, 0.0)
        chosen[tail + ITERATIONS], chosen[tail + CONVERGED] = 0.0, 1.0
        copy(view(included, size.components), view(chosen, size.amplitudes), size.indices)
        batch.wanted[tile] = 0
        if choices.drops_channels:
            dropped = _drop_channels(tables, choices, record, included)
            batch.wanted[tile] = bits(dropped & (batch.counts[tile] > 0.0))


@inlined
def _unknowns(tables: Tables, choices: Choices, included: LaneArray) -> Any:
    total = splat(0.0)
    for k in range(len(tables.signed)):
        total += included[k] * (tables.stokes_count + choices.loose_indices[k])
    return total


@inlined
def _lapses(choices: Choices, included: LaneArray, channel: int) -> Any:
    lapses = splat(0.0) > 0.0
    for k in range(len(choices.optional)):
        if choices.needed_with[k, channel]:
            lapses = lapses | (included[k] < 1.0)
    return lapses


@inlined
def _drop_channels(tables: Tables, choices: Choices, record: LaneArray, included: LaneArray) -> Any:
    size, left, dropped = sizes_of(tables), splat(0.0), splat(0.0) > 0.0
    for row in range(size.rows):
        stays = ~_lapses(choices, included, row % size.channels) & (record[size.rows + row] > 0.0)
        left += where(stays, 1.0, 0.0)
    suffice = left >= _unknowns(tables, choices, included)
    for row in range(3 * size.rows - size.channels):  # data, weight and cross
        drops = suffice & _lapses(choices, included, row % size.channels)
        record[row] = where(drops, 0.0, record[row])
        dropped = dropped | drops
    return dropped


@inlined
def _summarise(tables: Tables, choices: Choices, work: Workspace, batch: Batch, tile: int) -> None:
    """Fill ``batch.summary`` from a tile's chosen minimum and ``work.variance``."""
    size, out = sizes_of(tables), batch.summary
    values = size.amplitudes + size.indices
    pairs = values * (values + 1) // 2 if choices.keeps_covariance else 0
    first_statistic = 2 * values + len(choices.selected) + pairs
    statistics = view(out, first_statistic)
    chosen = view(batch.minima, (len(choices.candidates) * TILES + tile, 0))
    fitted = (batch.counts[tile] > 0.0) & (chosen[size.tail + CHI2] < ABSURD)
    for row in range(values):
        out[row], out[values + row] = chosen[row], sqrt(work.variance[row])
        fitted = fitted & ~(work.variance[row] >= np.inf)
    for i in range(size.indices):
        has_index = work.included[tables.owner[i]] > 0.0
        for row in (size.amplitudes + i, values + size.amplitudes + i):
            out[row] = where(has_index, out[row], np.nan)
    _delta_chi2(choices, batch, tile, size.tail + OBJECTIVE, view(out, 2 * values))
    statistics[0], statistics[1] = chosen[size.tail + CHI2], _dof(tables, work)
    for row in range(first_statistic + 2):
        out[row] = where(fitted, out[row], np.nan)

    iterations, converged = splat(0.0), splat(1.0)
    for candidate in range(len(choices.candidates) + 1):
        tail = view(batch.minima, (candidate * TILES + tile, size.tail))
        iterations = where(tail[ITERATIONS] > iterations, tail[ITERATIONS], iterations)
        converged *= tail[CONVERGED]
    if is_single(statistics[0]):
        is_sure = (converged > 0.0) & (statistics[0] > _LEAST_CHI2)
        fitted = fitted & is_sure & _is_well_conditioned(tables, work)
    flags = _bound_flags(tables, out) + where(converged > 0.0, 0.0, _NOT_CONVERGED)
    missing = where(abs(batch.counts[tile]) < size.rows, _MISSING, 0.0)
    statistics[2] = where(fitted, iterations, 0.0)
    statistics[3] = where(fitted, flags, _NOT_FITTED) + missing


@inlined
def _is_well_conditioned(tables: Tables, work: Workspace) -> Any:
    holds = splat(0.0) >= 0.0
    for k in range(sizes_of(tables).amplitudes):
        alone = SINGULAR / work.amplitudes.floor[k]
        is_in_range = (alone > _VARIANCES[0]) & (alone < _VARIANCES[1])
        is_absent = work.included[k >> (tables.stokes_count - 1)] < 1.0
        holds = holds & (is_absent | is_in_range & (work.variance[k] < _MOST_INFLATION * alone))
    return holds


@inlined
def _dof(tables: Tables, work: Workspace) -> Any:
    size = sizes_of(tables)
    dof = count_data(work.weight, size.rows)
    for k in range(size.components):
        dof -= work.included[k] * tables.stokes_count
    for i in range(size.indices):
        if tables.is_free[i]:
            by_prior = tables.prior_weight[i] * work.variance[size.amplitudes + i]
            dof -= work.included[tables.owner[i]] * where(by_prior > 0.0, 1.0 - by_prior, 1.0)
    return dof


@inlined
def _bound_flags(tables: Tables, minimum: LaneArray) -> Any:
    size, at_bound, absent = sizes_of(tables), splat(0.0) > 0.0, splat(0.0) > 0.0
    for i in range(size.indices):
        if tables.is_free[i]:
            index = minimum[size.amplitudes + i]
            at_bound = at_bound | (index <= tables.lower[i]) | (index >= tables.upper[i])
    for k in range(size.components):
        absent = absent | ~_present(tables, minimum, k)
    return where(at_bound, _AT_BOUND, 0.0) + where(absent, _ABSENT, 0.0)


@inlined
def _delta_chi2(choices: Choices, batch: Batch, tile: int, row: int, out: LaneArray) -> None:
    for position in range(len(choices.selected)):
        without, with_it = splat(np.inf), splat(np.inf)
        for candidate in range(len(choices.candidates)):
            objective = batch.minima[candidate * TILES + tile, row]
            if choices.candidates[candidate, choices.selected[position]]:
                with_it = where(objective < with_it, objective, with_it)
            else:
                without = where(objective < without, objective, without)
        delta, least = without - with_it, choices.least_delta[position]
        out[position] = where(delta < least, least, delta)
