"""The graph that fits patches which span chunks: rounds of sums, each followed by one step.

Each round reads its chunks again, or the whole sky would stay in memory.

A graph is fixed before it runs, so it holds all the rounds that a search may take. Those after
the last that is needed read nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dask.base import tokenize

from lildask import schema
from lildask.compute.graph import Graph, Reader
from lildask.separation.per_pixel import BlockFitter
from lildask.solver.patches import spanning
from lildask.solver.patches.cells import Survey
from lildask.solver.patches.pixels import Pixels
from lildask.solver.patches.spanning import Request, State

ROUNDS = 50
# One task of a round takes this many chunks in turn, which spares the scheduler.
_CHUNKS_IN_A_TASK = 4


@dataclass(frozen=True, eq=False)
class _Source:
    """One chunk, yet to be read."""

    reader: Reader
    position: int
    count: int
    #: The pixels of a default chunk. A larger one is taken as several, so its result is the same.
    piece: int

    def skies(self, fitter: BlockFitter, inputs: Sequence[Any]) -> list[tuple[Pixels, Survey]]:
        """Its pixels, for the whole data and then for each half."""
        assert fitter.sharing
        block = self.reader.read(inputs)
        labels, keep = fitter.labels(block, self.position * self.count), fitter.keep(block)
        labels = np.vstack([np.arange(self.count) // self.piece, labels])
        with np.errstate(all="ignore"):
            found = [
                Pixels.surveyed(fitter.sharing, sky, labels, keep) for sky in fitter.skies(block)
            ]
        return [(pixels, survey._replace(labels=survey.labels[1:])) for pixels, survey in found]


def fit_in_rounds(fitter: BlockFitter, inputs: Mapping[str, Any]) -> Any:
    """A dask array whose chunks are dicts of the fit's variables."""
    graph, chunks = Graph(tokenize(fitter, *inputs.values())), inputs["signal"].chunks[-1]
    piece = schema.default_chunk(schema.nside_for(sum(chunks)))
    sent, add = graph.constant("fitter", fitter), graph.add
    sources = [
        [graph.constant("source", _Source(reader, k, chunks[k], piece)), reader.inputs]
        for k, reader in enumerate(graph.readers(inputs))
    ]
    groups = [sources[k : k + _CHUNKS_IN_A_TASK] for k in range(0, len(sources), _CHUNKS_IN_A_TASK)]
    samples = [add("sample-patches", partial(_sample, sum(chunks)), sent, own) for own in groups]
    states = add("step-patches", _begin, sent, samples)
    for turn in range(ROUNDS):
        requests = add("ask-patches", _requests, states)
        answers = [add("sum-patches", _answer, sent, requests, own) for own in groups]
        states = add("step-patches", partial(_advance, ROUNDS - turn - 1), sent, states, answers)
    requests = add("ask-patches", _requests, states)
    fitted = [add("fit_pixels", _finish, sent, requests, *source) for source in sources]
    return graph.array(f"fitted-{graph.token}", fitted, (sum(chunks),), object)


def _sample(
    sky_size: int, fitter: BlockFitter, group: Sequence[Any]
) -> list[list[spanning.Sample]]:
    return [
        [spanning.take_sample(sky_size, source.piece, *sky) for sky in source.skies(fitter, inputs)]
        for source, inputs in group
    ]


def _by_sky(groups: Sequence[Sequence[Any]]) -> Any:
    """From lists by task, chunk and sky to lists by sky and chunk."""
    return zip(*chain.from_iterable(groups), strict=True)


def _begin(fitter: BlockFitter, samples: Sequence[Any]) -> list[State]:
    assert fitter.sharing
    return [spanning.first_state(fitter.sharing, own) for own in _by_sky(samples)]


def _requests(states: Sequence[State]) -> list[Request]:
    """All of the search that has to travel to the workers."""
    return [state.request for state in states]


def _answer(
    fitter: BlockFitter, requests: Sequence[Request], group: Sequence[Any]
) -> list[list[Any]]:
    return [_answer_chunk(fitter, requests, *source) for source in group]


def _answer_chunk(
    fitter: BlockFitter, requests: Sequence[Request], source: _Source, inputs: Any
) -> Any:
    if not any(request.asks(source.position) for request in requests):
        return [None] * len(requests)
    return [
        spanning.answer(pixels, request, source.position) if request.asks(source.position) else None
        for request, (pixels, _) in zip(requests, source.skies(fitter, inputs), strict=True)
    ]


def _advance(
    left: int, fitter: BlockFitter, states: Sequence[State], answers: Sequence[Any]
) -> list[State]:
    assert fitter.sharing
    pairs = zip(states, _by_sky(answers), strict=True)
    return [spanning.next_state(fitter.sharing, state, own, left) for state, own in pairs]


def _finish(fitter: BlockFitter, requests: Sequence[Request], source: _Source, inputs: Any) -> Any:
    pairs = zip(source.skies(fitter, inputs), requests, strict=True)
    found = [spanning.finish_chunk(sky[0], request, source.position) for sky, request in pairs]
    return fitter.named_shared(found)
