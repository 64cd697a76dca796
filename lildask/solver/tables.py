"""A model and its bands, flattened to the arrays that both engines read.

Array conventions, throughout the solver:

- The pixel axis is last.
- An *index* is any parameter of a law that varies between pixels, a temperature included.
- *Curves* are each component's response, then its derivative by each index.
- A *row* is one datum of a pixel: ``stokes * channel_count + channel``.
- A *column* is one curve in one Stokes parameter: ``curve * stokes_count + stokes``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from lildask.physics.bands import Band
from lildask.physics.constants import Floats
from lildask.physics.model import Component, Parameter, faint_parameters

Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]

# A derivative only steers the steps and scales the errors, so it needs fewer terms.
_SLOPE_TOLERANCE = 1e-6


class Tables(NamedTuple):
    """The model in one regime: with each faint rule either in force or not."""

    stokes_count: int
    signed: Booleans  # (component,)
    owner: Integers  # (index,): its component
    is_free: Booleans  # (index,): false if it is read from a map
    lower: Floats
    upper: Floats
    start: Floats
    prior_mean: Floats
    prior_weight: Floats  # 1 / σ² of a Gaussian prior, or 0
    # (term, 3): the index x and the two earlier terms a, b that give this Chebyshev term as
    # 2xa − b. With b = −1 it is xa, and with x = −1 it is the constant 1.
    recipe: Integers
    first_term: Integers  # (curve,)
    term_count: Integers  # (curve, channel): 0 where the curve vanishes
    coefficients: Floats  # (curve, channel, term)
    row_span: Integers  # (column + 1, 2): the rows outside it are zero; the last is the data's


def build_tables(
    components: Sequence[Component], bands: Sequence[Band], faint: Sequence[bool], stokes_count: int
) -> Tables:
    """Tabulate the components, with the faint rule in force for those marked in `faint`."""
    indices: list[Parameter] = []
    owner: list[int] = []
    recipe: list[tuple[int, int, int]] = []
    responses, derivatives = [], []
    for position, (component, is_faint) in enumerate(zip(components, faint, strict=True)):
        parameters = faint_parameters(component) if is_faint else component.parameters
        varying = [p for p in parameters if p.bounds]
        terms, curves = _curves(component, bands, varying, is_faint)
        responses.append((len(recipe), curves[0]))
        derivatives += [(len(recipe), curve) for curve in curves[1:]]
        recipe += _recipe(terms, first_index=len(indices), first_term=len(recipe))
        indices += varying
        owner += [position] * len(varying)

    first_term, curves = zip(*responses, *derivatives, strict=True)
    longest = max(curve.shape[1] for curve in curves)
    coefficients = np.array([np.pad(c, [(0, 0), (0, longest - c.shape[1])]) for c in curves])
    term_count = ((coefficients != 0) * np.arange(1, longest + 1)).max(axis=2)
    bounds = np.array([p.bounds for p in indices], dtype=float).reshape(-1, 2)
    priors = np.array([p.prior or (0.0, np.inf) for p in indices], dtype=float).reshape(-1, 2)
    return Tables(
        stokes_count=stokes_count,
        signed=np.array([c.signed for c in components], dtype=bool),
        owner=np.array(owner, dtype=np.int64),
        is_free=np.array([p.is_free for p in indices], dtype=bool),
        lower=bounds[:, 0].copy(),
        upper=bounds[:, 1].copy(),
        start=np.array([p.value for p in indices], dtype=float),
        prior_mean=priors[:, 0].copy(),
        prior_weight=1 / priors[:, 1] ** 2,
        recipe=np.array(recipe, dtype=np.int64),
        first_term=np.array(first_term, dtype=np.int64),
        term_count=term_count.astype(np.int64),
        coefficients=coefficients,
        row_span=_row_spans(term_count, stokes_count),
    )


def prior_information(tables: Tables) -> Floats:
    """What is known of each index beforehand: its prior, or 1 / variance of a flat one."""
    return np.maximum(tables.prior_weight, 12 / (tables.upper - tables.lower) ** 2)


def _curves(
    component: Component, bands: Sequence[Band], varying: Sequence[Parameter], is_faint: bool
) -> tuple[list[tuple[int, ...]], Sequence[Floats]]:
    """The degrees of the terms that matter, and each curve's coefficients (channel, term)."""
    ranges = [p.bounds for p in varying if p.bounds]
    series = component.tabulate(bands, ranges)
    if is_faint and component.faint:
        low, high = component.faint.visible
        series[[not low <= band.frequency <= high for band in bands]] = 0
    curves = [series]
    needed: Any = series.any(axis=0, keepdims=True)
    for axis, (low, high) in enumerate(ranges, start=1):
        padded = np.concatenate([series, np.zeros_like(series.take([0], axis))], axis)
        slope = chebyshev.chebder(padded, scl=2 / (high - low), axis=axis)
        size = np.abs(slope).max(axis=tuple(range(1, slope.ndim)), keepdims=True)
        curves.append(np.where(np.abs(slope) < _SLOPE_TOLERANCE * size, 0, slope))
        # The recurrence needs every lower degree of a term that is kept.
        needed = np.flip(np.logical_or.accumulate(np.flip(needed, axis), axis), axis)
    terms = [term for term in np.ndindex(series.shape[1:]) if needed[0][term] or not any(term)]
    terms.sort(key=sum)
    return terms, [np.stack([curve[:, *term] for term in terms], axis=1) for curve in curves]


def _recipe(
    terms: Sequence[tuple[int, ...]], first_index: int, first_term: int
) -> list[tuple[int, int, int]]:
    position = {term: first_term + offset for offset, term in enumerate(terms)}
    recipe = [(-1, -1, -1)]
    for term in terms[1:]:
        axis = int(np.argmax(term))
        one, two = ((*term[:axis], term[axis] - down, *term[axis + 1 :]) for down in (1, 2))
        recipe.append((first_index + axis, position[one], position.get(two, -1)))
    return recipe


def _row_spans(term_count: Integers, stokes_count: int) -> Integers:
    channel_count = term_count.shape[1]
    last_block = (stokes_count - 1) * channel_count
    spans = []
    for counts in term_count:
        seen = np.flatnonzero(counts)
        for stokes in range(stokes_count):
            first = stokes * channel_count
            spans.append((first + seen[0], last_block + seen[-1] + 1) if seen.size else (0, 0))
    return np.array([*spans, (0, stokes_count * channel_count)], dtype=np.int64)
