"""The graph that fits patches which span chunks: rounds of sums, each followed by one step.

Left to itself, dask keeps a chunk in memory until the last task that uses it has run. For a
search in rounds that would be the whole sky.

A graph is fixed before it runs, so it holds all the rounds that a search may take. Those after
the last that is needed read nothing.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.core import flatten, get, get_dependencies, istask, literal

from lildask import schema
from lildask.separation.plan import Plan
from lildask.solver.patches import spanning
from lildask.solver.patches.cells import Survey
from lildask.solver.patches.pixels import Pixels
from lildask.solver.patches.spanning import Request, State

Graph = dict[Any, Any]


@dataclass(frozen=True, eq=False)
class Reader:
    """The steps that only one chunk needs. `inputs` are the keys of what they start from."""

    steps: Graph
    outputs: dict[str, Any]
    inputs: list[Any]

    def read(self, values: Sequence[Any]) -> dict[str, Any]:
        """The chunk of each array, given the `values` of the inputs."""
        known = {key: (literal(value),) for key, value in zip(self.inputs, values, strict=True)}
        arrays = get(self.steps | known, list(self.outputs.values()))
        return dict(zip(self.outputs, arrays, strict=True))


def split_readers(arrays: Mapping[str, Any]) -> tuple[list[Reader], Graph]:
    """A reader for each chunk of `arrays`, and the graph of their inputs.

    That is what several chunks share, such as a smoothed map, and each chunk's cut of it. It is
    computed once, and kept.
    """
    graph: Graph = {}
    for array in arrays.values():
        graph.update(array.dask)
    by_chunk = zip(*(flatten(array.__dask_keys__()) for array in arrays.values()), strict=True)
    outputs = [dict(zip(arrays, keys, strict=True)) for keys in by_chunk]
    needs = _Needs(graph)
    seen: set[Any] = set()
    shared: set[Any] = set()
    for keys in outputs:
        own = needs.behind(keys.values(), shared)
        shared |= own & seen
        seen |= own
    cuts = [key for key in seen if needs[key] & shared]
    in_memory = [key for key in seen if not needs[key] - {key} and not istask(graph[key])]
    kept = needs.behind([*shared, *cuts, *in_memory], set())
    readers = []
    for keys in outputs:
        steps = needs.behind(keys.values(), kept)
        inputs = {*keys.values(), *(key for step in steps for key in needs[step])} - steps
        readers.append(Reader({key: graph[key] for key in steps}, keys, sorted(inputs, key=repr)))
    return readers, {key: graph[key] for key in kept}


class _Needs(dict[Any, set[Any]]):
    """The keys that each key of a graph depends on, found when first asked for."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __missing__(self, key: Any) -> set[Any]:
        return self.setdefault(key, set(get_dependencies(self.graph, key)))

    def behind(self, keys: Iterable[Any], stops: set[Any]) -> set[Any]:
        """`keys` and all that they need, short of `stops`."""
        found: set[Any] = set()
        stack = list(keys)
        while stack:
            if (key := stack.pop()) not in found and key not in stops:
                found.add(key)
                stack.extend(self[key])
        return found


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

    def skies(self, plan: Plan, inputs: Sequence[Any]) -> list[tuple[Pixels, Survey]]:
        """Its pixels, for the whole data and then for each half."""
        assert plan.sharing
        block = self.reader.read(inputs)
        labels, keep = plan.labels(block, self.position * self.count), plan.keep(block)
        labels = np.vstack([np.arange(self.count) // self.piece, labels])
        with np.errstate(all="ignore"):
            found = [Pixels.surveyed(plan.sharing, sky, labels, keep) for sky in plan.skies(block)]
        return [(pixels, survey._replace(labels=survey.labels[1:])) for pixels, survey in found]


def fit_in_rounds(plan: Plan, inputs: Mapping[str, Any]) -> Any:
    """A dask array whose chunks are dicts of the fit's variables."""
    readers, graph = split_readers(inputs)
    token, chunks = tokenize(plan, *inputs.values()), inputs["signal"].chunks[-1]
    piece = schema.default_chunk(schema.nside_for(sum(chunks)))

    def add(name: str, number: int, *task: Any) -> Any:
        graph[f"{name}-{token}", number] = task
        return f"{name}-{token}", number

    planned = add("plan", 0, literal(plan))
    sources = [
        [add("source", k, literal(_Source(reader, k, chunks[k], piece))), reader.inputs]
        for k, reader in enumerate(readers)
    ]
    groups = [sources[k : k + _CHUNKS_IN_A_TASK] for k in range(0, len(sources), _CHUNKS_IN_A_TASK)]
    sample = partial(_sample, sum(chunks))
    samples = [add("sample-patches", k, sample, planned, own) for k, own in enumerate(groups)]
    states = add("step-patches", 0, _begin, planned, samples)
    for turn in range(ROUNDS):
        requests = add("ask-patches", turn, _requests, states)
        answers = [
            add("sum-patches", k, _answer, planned, requests, own)
            for k, own in enumerate(groups, turn * len(groups))
        ]
        advance = partial(_advance, ROUNDS - turn - 1)
        states = add("step-patches", turn + 1, advance, planned, states, answers)
    requests = add("ask-patches", ROUNDS, _requests, states)
    for k, source in enumerate(sources):
        add("fit_pixels", k, _finish, planned, requests, *source)
    return da.Array(graph, f"fit_pixels-{token}", (chunks,), meta=np.empty(0, dtype=object))


def _sample(sky_size: int, plan: Plan, group: Sequence[Any]) -> list[list[spanning.Sample]]:
    return [
        [spanning.take_sample(sky_size, source.piece, *sky) for sky in source.skies(plan, inputs)]
        for source, inputs in group
    ]


def _by_sky(groups: Sequence[Sequence[Any]]) -> Any:
    """From lists by task, chunk and sky to lists by sky and chunk."""
    return zip(*chain.from_iterable(groups), strict=True)


def _begin(plan: Plan, samples: Sequence[Any]) -> list[State]:
    assert plan.sharing
    return [spanning.first_state(plan.sharing, own) for own in _by_sky(samples)]


def _requests(states: Sequence[State]) -> list[Request]:
    """All of the search that has to travel to the workers."""
    return [state.request for state in states]


def _answer(plan: Plan, requests: Sequence[Request], group: Sequence[Any]) -> list[list[Any]]:
    return [_answer_chunk(plan, requests, *source) for source in group]


def _answer_chunk(plan: Plan, requests: Sequence[Request], source: _Source, inputs: Any) -> Any:
    if not any(request.asks(source.position) for request in requests):
        return [None] * len(requests)
    return [
        spanning.answer(pixels, request, source.position) if request.asks(source.position) else None
        for request, (pixels, _) in zip(requests, source.skies(plan, inputs), strict=True)
    ]


def _advance(left: int, plan: Plan, states: Sequence[State], answers: Sequence[Any]) -> list[State]:
    assert plan.sharing
    pairs = zip(states, _by_sky(answers), strict=True)
    return [spanning.next_state(plan.sharing, state, own, left) for state, own in pairs]


def _finish(plan: Plan, requests: Sequence[Request], source: _Source, inputs: Any) -> Any:
    pairs = zip(source.skies(plan, inputs), requests, strict=True)
    found = [spanning.finish_chunk(sky[0], request, source.position) for sky, request in pairs]
    return plan.named_shared(found)
