"""A model, its bands and the settings, checked and made ready for the engines."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lildask._typing import Floats
from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.physics.bands import Band
from lildask.physics.laws import Lines
from lildask.physics.model import Component, Model, nearest_band
from lildask.solver.reference.bounded import jump_limits, plan_jumps
from lildask.solver.reference.linear_model import evaluate_curves
from lildask.solver.reference.paper import COLOUR_POINTS, Guide
from lildask.solver.tables import Booleans, Integers, Tables, build_tables, holding, tabulate

#: The methods that fit pixels, and whether each ends on the optimum of χ² and the priors.
METHODS = {"bounded": True, "paper": False}
ENGINES = ("auto", "numba", "numpy")
# Each doubles the work of tabulating or of fitting.
_MOST_RULES = _MOST_OPTIONAL = 6
_DEGENERATE = 1e-7


@dataclass(frozen=True)
class Rule:
    """A component is faint where one channel exceeds another by no more than `threshold`."""

    component: int
    channels: tuple[int, int]
    threshold: float


class Choices(NamedTuple):
    """The candidate models, and the terms on which one is chosen."""

    candidates: Booleans  # (candidate, component), each before those nested in it
    parents: Integers  # (candidate,): the nearest earlier one that holds it, or −1
    penalties: Floats  # (candidate,): the fall in χ² that its optional components must pay
    jump_limits: Floats  # (candidate, jump): see `bounded.minimise`; infinite if it has a parent
    optional: Booleans  # (component,): is left out where it is zero
    clipped: Booleans  # (component,): is in every candidate, and cannot be negative
    selected: Integers  # the components that get a Δχ²
    least_delta: Floats  # (selected,): 0 if leaving it out cannot lower χ², else −∞
    needed_with: Booleans  # (component, channel): the channel is used only with the component
    drops_channels: bool
    loose_indices: Integers  # (component,): its free indices that are not shared and have no prior
    least_data: int  # with fewer, a pixel cannot fit the largest candidate
    keeps_covariance: bool


@dataclass(frozen=True)
class Problem:
    """All that a worker needs to fit pixels. It holds plain arrays, and none of a user's code."""

    rules: tuple[Rule, ...]
    regimes: tuple[Tables, ...]  # bit r of the position is set where rule r finds a faint sky
    choices: Choices
    method: str
    engine: str
    shared: Booleans  # (index,): has one value for many pixels, which `solver.patches` finds
    guide: Guide

    @property
    def tables(self) -> Tables:
        """The regime with no faint rule in force. Sizes and roles are the same in all."""
        return self.regimes[0]

    @property
    def finds_optimum(self) -> bool:
        return METHODS[self.method]


def build_problem(
    model: Model,
    bands: Sequence[Band],
    *,
    stokes_count: int = 1,
    select: bool = True,
    method: str = "bounded",
    engine: str = "auto",
    shared: Sequence[str] = (),
    covariance: bool = False,
) -> Problem:
    """Tabulate `model` for `bands`, and refuse it if they cannot constrain it.

    `shared` names the free indices, such as ``dust_beta``, that have one value for many pixels.
    """
    _check_settings(model, method, engine, stokes_count, shared)
    if not bands:
        raise LildaskError(f"Model {model.name} uses none of these channels.")
    components = model.components
    rules = {k: rule for k, c in enumerate(components) if (rule := _locate_rule(k, c, bands))}
    if len(rules) > _MOST_RULES or sum(c.select is not None for c in components) > _MOST_OPTIONAL:
        raise LildaskError(
            f"At most {_MOST_RULES} components may have `faint`, and {_MOST_OPTIONAL} `select`."
        )
    bright = [tabulate(c, bands, is_faint=False) for c in components]
    faint = {k: tabulate(components[k], bands, is_faint=True) for k in rules}
    regimes = []
    for bits in range(2 ** len(rules)):
        in_force = {k for r, k in enumerate(rules) if bits >> r & 1}
        parts = [faint[k] if k in in_force else part for k, part in enumerate(bright)]
        regimes.append(_with_jumps(_with_distinct_start(build_tables(parts, stokes_count))))
    is_shared = np.array([name in shared for name in _index_names(model)], dtype=bool)
    choices = _choices(components, bands, select, METHODS[method], holding(regimes[0], is_shared))
    problem = Problem(
        rules=tuple(rules.values()),
        regimes=tuple(regimes),
        choices=choices._replace(keeps_covariance=bool(covariance)),
        method=method,
        engine="numba" if engine == "auto" else engine,
        shared=is_shared,
        guide=_guide(model, bands, rules),
    )
    _check_constrained(problem, model, bands)
    return problem


def holding_shared(problem: Problem) -> Problem:
    """The problem of each pixel by itself, which reads the shared indices as it would maps."""
    regimes = tuple(_with_jumps(holding(tables, problem.shared)) for tables in problem.regimes)
    return replace(problem, regimes=regimes, shared=np.zeros_like(problem.shared))


def _check_settings(
    model: Model, method: str, engine: str, stokes_count: int, shared: Sequence[str]
) -> None:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    has_prior = any(p.prior for c in model.components for p in c.parameters)
    if not METHODS[method] and (has_prior or stokes_count > 1 or shared):
        raise LildaskError(
            f"Method {method!r} has no priors, polarization or shared indices. "
            "Use method 'bounded'."
        )


def _index_names(model: Model) -> list[str]:
    return [f"{c.name}_{p.name}" for c in model.components for p in c.varying]


def _with_jumps(tables: Tables) -> Tables:
    return tables._replace(jumps=plan_jumps(tables))


def _locate_rule(position: int, component: Component, bands: Sequence[Band]) -> Rule | None:
    """Without both of its channels a rule cannot find the sky faint, so it lapses."""
    if not component.faint:
        return None
    first, second = (nearest_band(bands, frequency) for frequency in component.faint.channels)
    if first is None or second is None or first == second:
        return None
    return Rule(position, (first, second), component.faint.threshold)


def _choices(
    components: Sequence[Component],
    bands: Sequence[Band],
    select: bool,
    nests: bool,
    tables: Tables,
) -> Choices:
    """With `nests`, a model's minimum is an optimum, and so a start for the models within it."""
    candidates = _candidates(components, select)
    holders = [np.flatnonzero((candidates[:k] >= c).all(axis=1)) for k, c in enumerate(candidates)]
    optional = np.array([c.select is not None for c in components])
    selected = np.flatnonzero(optional & select)
    needed_with = np.array(
        [[select and b.frequency < (c.drop_below or 0) for b in bands] for c in components]
    )
    is_loose = tables.is_free & (tables.prior_weight == 0)
    loose = np.bincount(tables.owner[is_loose], minlength=len(components))
    unknowns = candidates @ (tables.stokes_count + loose)
    parents = np.array(
        [rows[-1] if nests and rows.size else -1 for rows in holders], dtype=np.int64
    )
    limits = jump_limits(tables, len(bands) * tables.stokes_count - unknowns)
    return Choices(
        candidates=candidates,
        parents=parents,
        penalties=candidates @ np.array([(c.select or 0.0) * select for c in components]),
        jump_limits=np.where(parents[:, None] < 0, limits, np.inf),
        optional=optional,
        clipped=~optional & ~tables.signed,
        selected=selected,
        least_delta=np.array(
            [0.0 if nests and not components[k].rivals else -np.inf for k in selected.tolist()]
        ),
        needed_with=needed_with,
        drops_channels=bool(needed_with.any()),
        loose_indices=loose,
        least_data=int(unknowns.max()),
        keeps_covariance=False,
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
    colours, curves = [], []
    for k, rule in rules.items():
        component = model.components[k]
        if len(component.varying) != 1 or not component.varying[0].is_free:
            continue
        (parameter,) = component.varying
        low, high = parameter.bounds or (0, 0)
        values = np.linspace(low, high, COLOUR_POINTS)
        pair = [Band.at_frequency(bands[c].name, bands[c].frequency) for c in rule.channels]
        first, second = component.response(pair, **{parameter.name: values})
        if (first * second > 0).all():
            order = np.argsort(first / second)
            index = sum(len(earlier.varying) for earlier in model.components[:k])
            colours.append((index, *rule.channels))
            curves.append((np.log(first / second)[order], values[order]))
    cmb_channels = [nearest_band(bands, frequency) for frequency in model.cmb_guess]
    return Guide(
        np.array([channel for channel in cmb_channels if channel is not None], dtype=np.int64),
        np.array(colours, dtype=np.int64).reshape(-1, 3),
        np.array(curves).reshape(-1, 2, COLOUR_POINTS),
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
    apart = _generic_indices(tables)
    return tables._replace(start=apart, middle=apart) if twins.any() else tables


def _check_constrained(problem: Problem, model: Model, bands: Sequence[Band]) -> None:
    tables = problem.tables
    names = [c.name for c in model.components] + _index_names(model)
    curves = evaluate_curves(tables, _generic_indices(tables)[:, None])[:, :, 0]
    loose = tables.is_free & (tables.prior_weight == 0)
    least_spare = np.inf
    for included in problem.choices.candidates:
        used = ~problem.choices.needed_with[~included].any(axis=0)
        fitted = np.concatenate([included, included[tables.owner] & loose])
        indices = fitted[len(included) :]
        sharing = (indices & problem.shared).any()
        # Shared indices need only something to be left over in each pixel.
        needed = included.sum() * tables.stokes_count + (indices & ~problem.shared).sum() + sharing
        spare = used.sum() * tables.stokes_count - needed
        if spare < 0:
            raise LildaskError(
                f"Model {model.name} needs at least {-(-needed // tables.stokes_count)} channels "
                f"for {', '.join(itertools.compress(names, fitted))}, but has {used.sum()}: "
                f"{', '.join(b.name for b in itertools.compress(bands, used))}. Add channels, or "
                "fit fewer parameters: with another preset, such as lil-no-co or, for bands that "
                "end near 100 GHz, fixed-dust-sync; or with a `model` of your own ([[component]] "
                "in a run file)."
            )
        indices &= ~problem.shared & (tables.stokes_count == 1)
        _check_distinct(curves[fitted][:, used], list(itertools.compress(names, fitted)))
        least_spare = min(least_spare, spare + sharing)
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
                'model: the default without CO is model="lil-no-co" (--model lil-no-co). If a '
                "channel does hold its line, give that channel a `bandpass` or a `bandwidth`."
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
