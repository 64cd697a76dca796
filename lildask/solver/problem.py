"""A model, its bands and the settings, checked and made ready for the engines."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.physics.bands import Band
from lildask.physics.constants import Floats
from lildask.physics.laws import Lines
from lildask.physics.model import Component, Model, nearest_band
from lildask.solver.linear_model import evaluate_curves
from lildask.solver.paper import Colour, Guide
from lildask.solver.tables import Booleans, Integers, Tables, build_tables

METHODS = ("bounded", "paper")
ENGINES = ("auto", "numba", "numpy")
# Each doubles the work of tabulating or of fitting.
_MOST_RULES = _MOST_OPTIONAL = 6
_DEGENERATE = 1e-7


@dataclass(frozen=True)
class Rule:
    """A component is faint where one channel exceeds another by no more than `threshold`."""

    channels: tuple[int, int]
    threshold: float


class Choices(NamedTuple):
    """The candidate models, and the terms on which one is chosen."""

    candidates: Booleans  # (candidate, component), each before those nested in it
    parents: Integers  # (candidate,): the nearest earlier one that holds it, or −1
    penalties: Floats  # (candidate,): the fall in χ² that its optional components must pay
    optional: Booleans  # (component,): is left out where it is zero
    selected: Integers  # the components that get a Δχ²
    least_delta: Floats  # (selected,): 0 if leaving it out cannot lower χ², else −∞
    needed_with: Booleans  # (component, channel): the channel is used only with the component
    drops_channels: bool
    loose_indices: Integers  # (component,): its free indices that no prior pins
    least_data: int  # with fewer, a pixel cannot fit the largest candidate


@dataclass(frozen=True)
class Problem:
    """All that a worker needs to fit pixels. It holds plain arrays, and none of a user's code."""

    rules: tuple[Rule, ...]
    regimes: tuple[Tables, ...]  # bit r of the position is set where rule r finds a faint sky
    choices: Choices
    method: str
    engine: str
    patch: int
    guide: Guide

    @property
    def tables(self) -> Tables:
        """The regime with no faint rule in force. Sizes and roles are the same in all."""
        return self.regimes[0]


def build_problem(
    model: Model,
    bands: Sequence[Band],
    *,
    stokes_count: int = 1,
    select: bool = True,
    method: str = "bounded",
    engine: str = "auto",
    patch: int = 1,
) -> Problem:
    """Tabulate `model` for `bands`, and refuse it if they cannot constrain it."""
    engine = _check_settings(model, method, engine, stokes_count, patch)
    if not bands:
        raise LildaskError(f"Model {model.name} uses none of these channels.")
    components = model.components
    rules = {k: rule for k, c in enumerate(components) if (rule := _locate_rule(c, bands))}
    if len(rules) > _MOST_RULES or sum(c.select is not None for c in components) > _MOST_OPTIONAL:
        raise LildaskError(
            f"At most {_MOST_RULES} components may have `faint`, and {_MOST_OPTIONAL} `select`."
        )
    regimes = []
    for bits in range(2 ** len(rules)):
        in_force = {k for r, k in enumerate(rules) if bits >> r & 1}
        faint = [k in in_force for k in range(len(components))]
        regimes.append(_with_distinct_start(build_tables(components, bands, faint, stokes_count)))
    choices = _choices(components, bands, select, stokes_count, patch)
    guide = _guide(model, bands, rules)
    problem = Problem(tuple(rules.values()), tuple(regimes), choices, method, engine, patch, guide)
    _check_constrained(problem, model, bands)
    return problem


def _check_settings(model: Model, method: str, engine: str, stokes_count: int, patch: int) -> str:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    if method == "bounded":
        return "numba" if engine == "auto" else engine
    if engine == "numba":
        raise LildaskError(
            "Method 'paper' runs on the numpy engine only. Leave the engine on auto."
        )
    has_prior = any(p.prior for c in model.components for p in c.parameters)
    if has_prior or stokes_count > 1 or patch > 1:
        raise LildaskError(
            "Method 'paper' has no priors, polarization or shared indices. Use method 'bounded'."
        )
    return "numpy"


def _locate_rule(component: Component, bands: Sequence[Band]) -> Rule | None:
    """Without both of its channels a rule cannot find the sky faint, so it lapses."""
    if not component.faint:
        return None
    first, second = (nearest_band(bands, frequency) for frequency in component.faint.channels)
    if first is None or second is None or first == second:
        return None
    return Rule((first, second), component.faint.threshold)


def _choices(
    components: Sequence[Component],
    bands: Sequence[Band],
    select: bool,
    stokes_count: int,
    patch: int,
) -> Choices:
    candidates = _candidates(components, select)
    holders = [np.flatnonzero((candidates[:k] >= c).all(axis=1)) for k, c in enumerate(candidates)]
    optional = np.array([c.select is not None for c in components])
    selected = np.flatnonzero(optional & select)
    needed_with = np.array(
        [[select and b.frequency < (c.drop_below or 0) for b in bands] for c in components]
    )
    loose = np.array([sum(p.is_free and not p.prior for p in c.parameters) for c in components])
    return Choices(
        candidates=candidates,
        parents=np.array([rows[-1] if rows.size else -1 for rows in holders], dtype=np.int64),
        penalties=candidates @ np.array([(c.select or 0.0) * select for c in components]),
        optional=optional,
        selected=selected,
        least_delta=np.array([-np.inf if components[k].rivals else 0.0 for k in selected.tolist()]),
        needed_with=needed_with,
        drops_channels=bool(needed_with.any()),
        loose_indices=loose,
        least_data=int((candidates @ (stokes_count + loose * (patch == 1))).max()),
    )


def _candidates(components: Sequence[Component], select: bool) -> Booleans:
    options = [(True, False) if select and c.select is not None else (True,) for c in components]
    candidates = []
    for included in itertools.product(*options):
        labels = [c.rivals for c in itertools.compress(components, included) if c.rivals]
        if not select or len(labels) == len(set(labels)):
            candidates.append(included)
    return np.array(sorted(candidates, key=sum, reverse=True), dtype=bool)


def _guide(model: Model, bands: Sequence[Band], rules: dict[int, Rule]) -> Guide:
    colours = []
    for k, rule in rules.items():
        component = model.components[k]
        if len(component.varying) != 1 or not component.varying[0].is_free:
            continue
        (parameter,) = component.varying
        low, high = parameter.bounds or (0, 0)
        values = np.linspace(low, high, 257)
        pair = [Band.at_frequency(bands[c].name, bands[c].frequency) for c in rule.channels]
        first, second = component.response(pair, **{parameter.name: values})
        if (first * second > 0).all():
            order = np.argsort(first / second)
            index = sum(len(earlier.varying) for earlier in model.components[:k])
            colours.append(
                Colour(index, rule.channels, np.log(first / second)[order], values[order])
            )
    cmb_channels = [nearest_band(bands, frequency) for frequency in model.cmb_guess]
    return Guide(
        [channel for channel in cmb_channels if channel is not None],
        colours,
        np.array([isinstance(c.law, Lines) and not c.signed for c in model.components]),
    )


def _generic_indices(tables: Tables) -> Floats:
    """A point within the bounds at which no two components coincide by accident."""
    golden = np.arange(1, len(tables.start) + 1) * 0.6180339887 % 1
    return tables.lower + (tables.upper - tables.lower) * (0.25 + golden / 2)


def _with_distinct_start(tables: Tables) -> Tables:
    """Two components that start with the same spectrum would never part."""
    responses = evaluate_curves(tables, tables.start[:, None])[: len(tables.signed), :, 0]
    directions = responses / np.maximum(np.linalg.norm(responses, axis=1, keepdims=True), 1e-300)
    twins = np.triu(np.abs(directions @ directions.T), 1) > 1 - 1e-12
    return tables._replace(start=_generic_indices(tables)) if twins.any() else tables


def _check_constrained(problem: Problem, model: Model, bands: Sequence[Band]) -> None:
    tables = problem.tables
    names = [c.name for c in model.components]
    names += [f"{c.name}_{p.name}" for c in model.components for p in c.varying]
    curves = evaluate_curves(tables, _generic_indices(tables)[:, None])[:, :, 0]
    loose = tables.is_free & (tables.prior_weight == 0)
    least_spare = np.inf
    for included in problem.choices.candidates:
        used = ~problem.choices.needed_with[~included].any(axis=0)
        fitted = np.concatenate([included, included[tables.owner] & loose])
        amplitudes, indices = included.sum() * tables.stokes_count, fitted[len(included) :].sum()
        # Shared indices need only something to be left over in each pixel.
        needed = amplitudes + (indices if problem.patch == 1 else min(indices, 1))
        spare = used.sum() * tables.stokes_count - needed
        if spare < 0:
            raise LildaskError(
                f"Model {model.name} needs at least {-(-needed // tables.stokes_count)} channels "
                f"for {', '.join(itertools.compress(names, fitted))}, but has {used.sum()}: "
                f"{', '.join(b.name for b in itertools.compress(bands, used))}. Add channels, or "
                "fit fewer parameters with a `model` of your own ([[component]] in a run file)."
            )
        if problem.patch > 1 or tables.stokes_count > 1:
            fitted[len(included) :] = False
        _check_distinct(curves[fitted][:, used], list(itertools.compress(names, fitted)))
        least_spare = min(least_spare, spare + (problem.patch > 1 and indices > 0))
    if least_spare == 0:
        warnings.warn(
            f"Model {model.name} has as many parameters as there are data: with zero degrees of "
            "freedom, χ² cannot show whether it is wrong.",
            LildaskWarning,
            stacklevel=4,
        )


def _check_distinct(curves: Floats, names: Sequence[str]) -> None:
    for name, curve in zip(names, curves, strict=True):
        if not curve.any():
            raise LildaskError(
                f"No channel responds to {name}, so it cannot be fitted. Remove it from the "
                "model. For a spectral line, give the channels a `bandpass` or a `bandwidth`."
            )
    for axis in (1, 0, 1):  # so that neither units nor a bright channel decide
        curves = curves / np.maximum(np.linalg.norm(curves, axis=axis, keepdims=True), 1e-300)
    combinations, strengths, _ = np.linalg.svd(curves, full_matrices=False)
    if strengths[-1] < _DEGENERATE:
        involved = itertools.compress(names, np.abs(combinations[:, -1]) > 1e-3)
        raise LildaskError(
            f"These channels cannot tell apart: {', '.join(involved)}. "
            "Fix a parameter, remove a component, or add channels."
        )
