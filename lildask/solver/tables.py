"""A model and its bands, flattened to the arrays that both engines read.

Array conventions, throughout the solver:

- The pixel axis is last.
- An *index* is any parameter of a law that varies between pixels, a temperature included.
- *Curves* are each component's response, then its derivative by each index.
- A *row* is one datum of a pixel: ``stokes * channel_count + channel``.
- A *column* is one curve in one Stokes parameter: ``curve * stokes_count + stokes``.
- A *probe* is a component's spectrum at one point of a coarse grid over its free indices.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lildask._typing import Floats
from lildask.physics.bands import Band
from lildask.physics.model import Component, Parameter, faint_parameters
from lildask.physics.series import Axis, Series, along

Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]

# A derivative only steers the steps and scales the errors, so it needs fewer terms.
_SLOPE_TOLERANCE = 1e-6
# Radians between the K_RJ spectra of neighbouring probes.
_PROBE_ANGLE = 0.25
_MOST_PROBES = 36
# Probes keep within this many σ of a prior's mean.
_PROBE_REACH = 2.0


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
    middle: Floats  # of the bounds
    flat_weight: (
        Floats  # 1 / variance of a flat prior between the bounds, or `prior_weight` if more
    )
    prior_information: Floats  # see `Parameter.prior_information`
    reciprocal: Booleans  # (index,): its series run in one over it
    scaling: Floats  # (index, 2): the slope and offset from that to a series' variable
    # (term, 3): the index x and the two earlier terms a, b that give this Chebyshev term as
    # 2xa − b. With b = −1 it is xa, and with x = −1 it is the constant 1.
    recipe: Integers
    slope_curve: Integers  # (index,): the curve that is its derivative, or −1
    curve_owner: Integers  # (curve,): its component
    first_term: Integers  # (curve,)
    term_count: Integers  # (curve, channel): 0 where the curve vanishes
    coefficients: Floats  # (curve, channel, term)
    logarithmic: Booleans  # (component, channel): its series are of the response's logarithm
    row_span: Integers  # (column + 1, 2): the rows outside it are zero; the last is the data's
    first_probe: Integers  # (component + 1,)
    probes: Floats  # (probe, channel), of unit length in K_RJ
    probe_indices: Floats  # (probe, index): only its own component's count
    jumps: Floats  # see `bounded.plan_jumps`


class Tabulated(NamedTuple):
    """One component's share of the `Tables`."""

    signed: bool
    indices: list[Parameter]
    terms: list[tuple[int, ...]]  # the degrees of the terms that matter, the weightiest first
    curves: list[Floats]  # (channel, term) each
    logarithmic: Booleans
    probes: Floats
    probe_indices: Floats  # (probe, own index)


def tabulate(component: Component, bands: Sequence[Band], is_faint: bool) -> Tabulated:
    """The series and the probes of a component, with its faint rule in force or not."""
    low, high = component.faint.visible if is_faint and component.faint else (0, np.inf)
    hidden = np.array([not low <= band.frequency <= high for band in bands])
    if is_faint:
        component = replace(component, parameters=faint_parameters(component))
    axes = [p.axis for p in component.varying]
    series = component.tabulate(bands, axes)
    series.coefficients[hidden], series.logarithmic[hidden] = 0, False
    curves = [series.coefficients, *(_slope(series, k, axis) for k, axis in enumerate(axes, 1))]
    curves = [np.pad(c, [(0, 0), *((0, n + 1 - m) for n, m in _sizes(series, c))]) for c in curves]
    terms = _terms(curves, series.precision)
    return Tabulated(
        component.signed,
        list(component.varying),
        terms,
        [np.stack([curve.T[term[::-1]] for term in terms], axis=1) for curve in curves],
        series.logarithmic,
        *_probes(component, bands, hidden),
    )


def build_tables(parts: Sequence[Tabulated], stokes_count: int) -> Tables:
    """Join the components' shares."""
    indices: list[Parameter] = []
    recipe: list[tuple[int, int, int]] = []
    responses, derivatives, probe_indices = [], [], []
    index_count = sum(len(part.indices) for part in parts)
    for part in parts:
        responses.append((len(recipe), part.curves[0]))
        derivatives += [(len(recipe), curve) for curve in part.curves[1:]]
        recipe += _recipe(part.terms, first_index=len(indices), first_term=len(recipe))
        margins = len(indices), index_count - len(indices) - len(part.indices)
        probe_indices.append(np.pad(part.probe_indices, [(0, 0), margins]))
        indices += part.indices

    first_term, curves = zip(*responses, *derivatives, strict=True)
    longest = max(curve.shape[1] for curve in curves)
    coefficients = np.array([np.pad(c, [(0, 0), (0, longest - c.shape[1])]) for c in curves])
    term_count = ((coefficients != 0) * np.arange(1, longest + 1)).max(axis=2)
    logarithmic = np.array([part.logarithmic for part in parts])
    term_count[: len(parts)] = np.maximum(term_count[: len(parts)], logarithmic)  # ln 1 is 0
    bounds = np.array([p.bounds for p in indices], dtype=float).reshape(-1, 2)
    priors = np.array([p.prior or (0.0, np.inf) for p in indices], dtype=float).reshape(-1, 2)
    owner = np.repeat(np.arange(len(parts)), [len(part.indices) for part in parts])
    return Tables(
        stokes_count=stokes_count,
        signed=np.array([part.signed for part in parts], dtype=bool),
        owner=owner,
        is_free=np.array([p.is_free for p in indices], dtype=bool),
        lower=bounds[:, 0].copy(),
        upper=bounds[:, 1].copy(),
        start=np.array([p.value for p in indices], dtype=float),
        prior_mean=priors[:, 0].copy(),
        prior_weight=1 / priors[:, 1] ** 2,
        middle=bounds.mean(axis=1),
        flat_weight=np.maximum(12 / np.ptp(bounds, axis=1) ** 2, 1 / priors[:, 1] ** 2),
        prior_information=np.array([p.prior_information for p in indices], dtype=float),
        reciprocal=np.array([p.axis.reciprocal for p in indices], dtype=bool),
        scaling=np.array([p.axis.line for p in indices], dtype=float).reshape(-1, 2),
        recipe=np.array(recipe, dtype=np.int64),
        slope_curve=len(parts) + np.arange(len(indices)),
        curve_owner=np.append(np.arange(len(parts)), owner),
        first_term=np.array(first_term, dtype=np.int64),
        term_count=term_count.astype(np.int64),
        coefficients=coefficients,
        logarithmic=logarithmic,
        row_span=_row_spans(term_count, stokes_count),
        first_probe=np.cumsum([0, *(len(part.probes) for part in parts)]),
        probes=np.concatenate([part.probes for part in parts]),
        probe_indices=np.concatenate(probe_indices),
        jumps=np.zeros((0, len(indices))),
    )


def holding(tables: Tables, held: Booleans) -> Tables:
    """`tables`, with the indices marked in `held` read from maps."""
    is_free = tables.is_free & ~held
    counts = np.diff(tables.first_probe)
    searched = np.isin(np.arange(len(counts)), tables.owner[is_free])
    kept = searched.repeat(counts)
    return tables._replace(
        is_free=is_free,
        prior_weight=tables.prior_weight * is_free,
        first_probe=np.append(0, np.cumsum(counts * searched)),
        probes=tables.probes[kept],
        probe_indices=tables.probe_indices[kept],
    )


def without_idle_slopes(tables: Tables) -> Tables:
    """For the compiled engine: `tables` less the derivatives by indices that are not free."""
    if tables.is_free.all():
        return tables
    kept = np.append(np.ones(len(tables.signed), dtype=bool), tables.is_free)
    return tables._replace(
        slope_curve=np.where(tables.is_free, np.cumsum(kept)[tables.slope_curve] - 1, -1),
        curve_owner=tables.curve_owner[kept],
        first_term=tables.first_term[kept],
        term_count=tables.term_count[kept],
        coefficients=tables.coefficients[kept],
        row_span=tables.row_span[np.append(kept.repeat(tables.stokes_count), True)],
    )


def _sizes(series: Series, curve: Floats) -> list[tuple[int, int]]:
    return list(zip(series.coefficients.shape[1:], curve.shape[1:], strict=True))


def _slope(series: Series, position: int, axis: Axis) -> Floats:
    """The series of the derivative along one axis of the coefficients."""
    length = series.coefficients.shape[position]
    slope = along(axis.derivative(length), series.coefficients, position)
    size = np.abs(slope).max(axis=tuple(range(1, slope.ndim)), keepdims=True)
    # Where the law spans decades, a share of the largest term would swamp its faint end.
    floor = 1e3 * series.precision.reshape(size.shape) / (axis.high - axis.low)
    return np.where(np.abs(slope) < np.minimum(_SLOPE_TOLERANCE * size, floor), 0, slope)


def _terms(curves: Sequence[Floats], precision: Floats) -> list[tuple[int, ...]]:
    """The degrees of the terms in use, so ordered that each channel needs only the first few."""
    scale = np.maximum(precision, 1e-100).reshape(-1, *[1] * (curves[0].ndim - 1))
    weight = (np.abs(curves[0]) / scale).max(axis=0) + np.any(curves, axis=(0, 1))
    for axis in range(weight.ndim):  # the recurrence needs every lower degree of a term
        weight = np.flip(np.maximum.accumulate(np.flip(weight, axis), axis), axis)
    terms = [term for term in np.ndindex(weight.shape) if weight[term] or not any(term)]
    return sorted(terms, key=lambda term: (-weight[term], sum(term)))


def _probes(component: Component, bands: Sequence[Band], hidden: Booleans) -> tuple[Floats, Floats]:
    """The spectra and the indices of a grid that is as fine as the spectrum's shape changes."""
    varying = component.varying
    if component.signed or not any(p.is_free for p in varying):
        return np.empty((0, len(bands))), np.empty((0, len(varying)))
    flat = np.array([band.per_rj for band in bands])

    def spectra(**values: Floats) -> Floats:
        in_rj = component.response(bands, **values).T * ~hidden / flat
        return in_rj / np.maximum(np.linalg.norm(in_rj, axis=1, keepdims=True), 1e-300)

    most, grids = max(3, int(_MOST_PROBES ** (1 / len(varying)))), []
    for p in varying:
        fine = np.linspace(*_probed_range(p), 25)
        steps = np.linalg.norm(np.diff(spectra(**{p.name: fine}), axis=0), axis=1) + 1e-9
        arc = np.append(0, steps.cumsum())
        count = int(np.clip(np.ceil(arc[-1] / _PROBE_ANGLE) + 1, 2, most)) if p.is_free else 1
        grids.append(np.interp(np.linspace(0, arc[-1], count), arc, fine))
    points = np.array([grid.ravel() for grid in np.meshgrid(*grids)])
    return spectra(**{p.name: row for p, row in zip(varying, points, strict=True)}) * flat, points.T


def _probed_range(parameter: Parameter) -> tuple[float, float]:
    if not parameter.is_free:
        return parameter.value, parameter.value
    mean, sigma = parameter.prior or (0, np.inf)
    low, high = np.clip(mean + _PROBE_REACH * sigma * np.array([-1, 1]), *parameter.axis[:2])
    return low, high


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
