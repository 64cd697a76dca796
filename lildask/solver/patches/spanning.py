"""The fit of patches that span chunks, as rounds of sums over the chunks.

A thin sample of the sky is fitted first, which leaves the whole sky only a few rounds. No step
changes what it is given, so any of them may be run again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.solver.observations import Chunk
from lildask.solver.patches.cells import Cells, Sharing, Survey, lay_out
from lildask.solver.patches.descent import Descent
from lildask.solver.patches.pixels import Outcome, Pixels, SharedSolution
from lildask.solver.patches.search import begin, outcome_of, search
from lildask.solver.reference.patches import Sums
from lildask.solver.solve import SKIPPED
from lildask.solver.tables import Booleans, Integers

_SAMPLE, _LEAST_STRIDE = 2**18, 4


class Sample(NamedTuple):
    """A chunk's cells, and a few pixels of each."""

    survey: Survey
    chunk: Chunk
    cell_of: Integers
    regimes: Array


class Request(NamedTuple):
    """What a round asks of the chunks. Their cells stand one chunk after another."""

    starts: Integers  # (chunk + 1,)
    regime: Array
    wanted: Booleans
    values: Floats
    #: The values at which pixels choose the channels that they leave out, once those are known.
    settled: Floats | None
    for_errors: bool
    outcome: Outcome | None

    def cells_of(self, position: int) -> slice:
        return slice(self.starts[position], self.starts[position + 1])

    def asks(self, position: int) -> bool:
        """Whether the chunk at `position` has to be read in this round."""
        return self.outcome is None and bool(self.wanted[self.cells_of(position)].any())


class State(NamedTuple):
    """The search, between two rounds."""

    request: Request
    cells: Cells
    descent: Descent


def take_sample(sky_size: int, piece: int, pixels: Pixels, survey: Survey) -> Sample:
    """Pixels at even intervals in each run of `piece`, and the first of each cell."""
    stride = max(sky_size // _SAMPLE, _LEAST_STRIDE)
    even = np.arange(pixels.cell_of.size).reshape(-1, piece)[:, ::stride]
    taking_part = np.flatnonzero(pixels.regimes != SKIPPED)[::-1]
    firsts = np.zeros(survey.labels.shape[1], dtype=np.int64)
    firsts[pixels.cell_of[taking_part]] = taking_part
    few = pixels.take(np.union1d(even, firsts))
    return Sample(survey, few.chunk, few.cell_of, few.regimes)


def first_state(sharing: Sharing, samples: Sequence[Sample]) -> State:
    """Lay out the whole sky's cells, and start from the fit of its sample."""
    surveys, chunks, cell_of, regimes = zip(*samples, strict=True)
    starts = np.cumsum([0, *(survey.labels.shape[1] for survey in surveys)])
    cells = lay_out(sharing, Survey.joined(surveys))
    chunk = Chunk(*(np.concatenate(field, axis=1) for field in zip(*chunks, strict=True)))
    numbers = np.concatenate([own + start for own, start in zip(cell_of, starts, strict=False)])
    pixels = Pixels.of(sharing, chunk, numbers, np.concatenate(regimes)).in_regimes(cells.regime)
    with np.errstate(all="ignore"):
        values = search(pixels, cells).values
    request = Request(starts, cells.regime, np.ones(starts[-1], bool), values, None, False, None)
    return State(request, cells, begin(sharing, cells, values))


def answer(pixels: Pixels, request: Request, position: int) -> Floats:
    """The rows of `Sums` that `request` wants of the chunk at `position`."""
    own = request.cells_of(position)
    pixels, values = pixels.in_regimes(request.regime[own]), request.values[:, own]
    pixels = pixels.only(request.wanted[own])
    with np.errstate(all="ignore"):
        if request.for_errors:
            return pixels.error_sums(values, pixels.solve(values))[0]
        if request.settled is not None:
            pixels = pixels.as_used_by(pixels.solve(request.settled[:, own]))
        return pixels.step_sums(values)[0]


def next_state(
    sharing: Sharing, state: State, answers: Sequence[Floats | None], rounds_left: int
) -> State:
    """Take in the chunks' `answers`. The last round there is goes to the errors."""
    request, cells, descent = state
    if request.outcome is not None:
        return state
    rows = np.zeros((len(next(own for own in answers if own is not None)), request.starts[-1]))
    for position, own in enumerate(answers):
        rows[:, request.cells_of(position)] = 0 if own is None else own
    with np.errstate(all="ignore"):
        if request.for_errors:
            outcome = outcome_of(sharing, cells, descent.found, rows)
            return state._replace(request=request._replace(outcome=outcome))
        descent = descent.advanced(Sums.of(rows[:, descent.active], len(request.values)))
    values, settled = descent.found.values.copy(), request.settled
    if sharing.problem.choices.drops_channels and settled is None and not descent.active.size:
        settled, descent = descent.found.values, begin(sharing, cells, descent.found.values)
    for_errors = rounds_left == 1 or not descent.active.size
    wanted = np.full(request.wanted.size, for_errors)
    if not for_errors:
        wanted[descent.active], values[:, descent.active] = True, descent.trial
    request = request._replace(wanted=wanted, values=values, settled=settled, for_errors=for_errors)
    return State(request, cells, descent)


def finish_chunk(pixels: Pixels, request: Request, position: int) -> SharedSolution:
    """The fit of the chunk at `position`, after the last round."""
    assert request.outcome is not None
    own = request.cells_of(position)
    outcome = Outcome._make(field[..., own] for field in request.outcome)
    pixels = pixels.in_regimes(request.regime[own])
    with np.errstate(all="ignore"):
        solution = pixels.solve(outcome.values)
        _, levers = pixels.error_sums(outcome.values, solution)
        return pixels.finish(solution, levers, outcome)
