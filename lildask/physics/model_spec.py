"""From what users write, in a run file or in Python, to components, and back to JSON."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from lildask.errors import LildaskError, unknown
from lildask.physics import laws
from lildask.physics.bands import Band
from lildask.physics.constants import LINES
from lildask.physics.model import Component, FaintRule, Model, Parameter, start_within
from lildask.physics.units import (
    parse_brightness,
    parse_frequency,
    parse_spectral,
    parse_temperature,
)

DEFAULT_THRESHOLD = 2.7
_PRIOR_REACH = 5.0

_COMMON_KEYS = ("signed", "polarized", "select", "rivals", "drop_below", "faint")
_LAW_KEYS = {
    "cmb": (),
    "thermal_sz": (),
    "lines": ("lines",),
    "table": ("reference", "table"),
    "responses": ("responses", "unit", "logarithmic"),
}
_SIGNED = {"cmb", "thermal_sz"}
_UNPOLARIZED = {"free_free", "spinning_dust", "thermal_sz", "lines"}
_CO_RATIOS = {"CO 1-0": 1.0, "CO 2-1": 0.595, "CO 3-2": 0.297}
# A name becomes a folder of the store and part of a file name.
_NAME = re.compile(r"(?![._ ])[^/\\\x00-\x1f]{1,64}(?<![. ])")


def component(name: str, sed: str | Callable[..., Any], **settings: Any) -> Component:
    """One component, from plain values. `lildask.component` documents them."""
    if not isinstance(name, str) or not _NAME.fullmatch(name) or name == "zarr.json":
        raise LildaskError(
            f"{name!r} cannot name a component. Use 1 to 64 characters, with no slash, "
            "and no dot, space or underscore first."
        )
    try:
        return _build(name, sed if callable(sed) else _law_name(sed), settings)
    except LildaskError as error:
        raise LildaskError(f"Component {name}: {error}") from error


def component_from_table(table: Mapping[str, Any]) -> Component:
    """`component`, for one ``[[component]]`` table."""
    for key in ("name", "sed"):
        if key not in table:
            raise LildaskError(f"A component has no `{key}`. Its keys are: {', '.join(table)}.")
    return component(**table)


def model_to_dict(model: Model, bands: Sequence[Band]) -> dict[str, Any]:
    """The model as JSON types. A Python function is replaced by its response in `bands`."""
    used = [band for band in bands if model.uses(band)]
    return {
        "name": model.name,
        "frequency_range": _plain(model.frequency_range),
        "cmb_guess": list(model.cmb_guess),
        "components": [_plain(_portable_spec(c, used)) for c in model.components],
    }


def model_from_dict(fields: Mapping[str, Any]) -> Model:
    """The inverse of `model_to_dict`. Only ``components`` is required."""
    span = fields.get("frequency_range")
    return Model(
        [component_from_table(table) for table in fields["components"]],
        name=fields.get("name", "custom"),
        frequency_range=(span[0], span[1]) if span else None,
        cmb_guess=tuple(fields.get("cmb_guess", ())),
    )


def _portable_spec(item: Component, bands: Sequence[Band]) -> Mapping[str, Any]:
    if not callable(item.spec["sed"]):
        return item.spec
    series = item.tabulate(bands, [p.axis for p in item.varying])
    responses = {band.name: rows for band, rows in zip(bands, series.coefficients, strict=True)}
    spec = {key: value for key, value in item.spec.items() if key != "reference"}
    if series.logarithmic.any():
        spec["logarithmic"] = list(itertools.compress(responses, series.logarithmic))
    return spec | {"sed": "responses", "responses": responses, "unit": item.law.unit}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _law_name(sed: object) -> str:
    name = re.sub(r"[\s-]+", "_", str(sed).strip().lower())
    if name not in laws.SLOTS:
        raise unknown("sed", sed, laws.SLOTS)
    return name


def _build(name: str, sed: str | Callable[..., Any], settings: dict[str, Any]) -> Component:
    law_keys = ("reference",) if callable(sed) else _LAW_KEYS.get(sed, ("reference",))
    if callable(sed) or sed == "responses":
        slots = {key: laws.Slot() for key in settings if key not in _COMMON_KEYS + law_keys}
    else:
        slots = laws.SLOTS[sed]
    _check_keys(settings, (*law_keys, *slots, *_COMMON_KEYS))
    if sed == "free_free":
        settings = {"electron_temperature": 7000.0} | settings
    parameters = tuple(_parameter(key, settings.get(key), slot) for key, slot in slots.items())
    select = _threshold(settings.get("select", "rivals" in settings))
    if select is None and settings.keys() & {"rivals", "drop_below"}:
        raise LildaskError("`rivals` and `drop_below` apply only to a component with `select`.")
    drop_below = settings.get("drop_below")
    return Component(
        name,
        _law(sed, settings, parameters),
        parameters,
        signed=_switch(settings, "signed", sed in _SIGNED),
        polarized=_switch(settings, "polarized", sed not in _UNPOLARIZED),
        select=select,
        rivals=str(settings["rivals"]) if "rivals" in settings else None,
        drop_below=None if drop_below is None else parse_frequency(drop_below),
        faint=_faint_rule(settings["faint"], parameters) if "faint" in settings else None,
        spec={"name": name, "sed": sed, **settings},
    )


def _law(
    sed: str | Callable[..., Any], settings: dict[str, Any], parameters: tuple[Parameter, ...]
) -> laws.Law:
    if sed == "cmb":
        return laws.Blackbody()
    if sed == "thermal_sz":
        return laws.Continuum(laws.thermal_sz, None, unit="1")
    if sed == "lines":
        ratios = _table_of("lines", settings.get("lines", _CO_RATIOS))
        return laws.Lines(tuple((_line(key), _number(key, ratio)) for key, ratio in ratios.items()))
    if sed == "responses":
        ranges = {p.name: p.bounds for p in parameters if p.bounds}
        responses = _table_of("responses", settings.get("responses"))
        for band, rows in responses.items():
            if np.ndim(rows) != len(ranges) or np.asarray(rows).dtype.kind not in "if":
                raise LildaskError(
                    f"The response of {band} must be a number, in the channel's unit."
                )
        unit, logarithmic = str(settings.get("unit", "K_RJ")), settings.get("logarithmic", ())
        return laws.PerBand(responses, ranges, unit, tuple(logarithmic))
    if "reference" not in settings:
        raise LildaskError('Give the frequency of its amplitude, like reference = "30 GHz".')
    reference = parse_spectral(settings["reference"])
    if reference <= 0:
        raise LildaskError("`reference` must be a positive frequency.")
    if callable(sed):
        return _function_law(sed, reference, parameters)
    if sed == "table":
        return _table_law(settings.get("table"), reference)
    shape = getattr(laws, sed)
    return laws.Continuum(
        laws.OfRatio(shape, reference) if "power_law" in sed else shape, reference
    )


def _function_law(
    function: Callable[..., Any], reference: float, parameters: tuple[Parameter, ...]
) -> laws.Law:
    trial = {p.name: np.full((2, 1), p.value) for p in parameters}
    try:
        np.broadcast_to(function(np.full(3, reference), **trial), (2, 3))
    except (TypeError, ValueError) as error:
        raise LildaskError(
            f"Its function must take an array of GHz and the arrays ({', '.join(trial)}) by "
            f"name, and broadcast them like numpy. Calling it gave: {error}"
        ) from error
    return laws.Continuum(function, reference)


def _table_law(table: Any, reference: float) -> laws.Law:
    try:
        rows = np.asarray(table, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != 2 or len(rows) < 2 or not np.isfinite(rows).all():
        raise LildaskError("`table` must be two or more rows of GHz and K_RJ.")
    frequencies, brightness = rows[np.argsort(rows[:, 0])].T
    if frequencies[0] <= 0 or (np.diff(frequencies) == 0).any():
        raise LildaskError("The frequencies in `table` must be positive and distinct.")
    law = laws.Table(tuple(frequencies.tolist()), tuple(brightness.tolist()), reference)
    if not frequencies[0] <= reference <= frequencies[-1] or law.at(reference) == 0:
        raise LildaskError(f"`table` has no brightness at the reference, {reference:g} GHz.")
    return law


def _line(name: str) -> float:
    known = {line.lower(): frequency for line, frequency in LINES.items()}
    if name.strip().lower() in known:
        return known[name.strip().lower()]
    if name.strip().lower().endswith("hz"):
        return parse_frequency(name)
    raise unknown("line", name, LINES)


def _parameter(name: str, given: Any, slot: laws.Slot) -> Parameter:
    def value(item: Any) -> float:
        number = _number(name, item, slot.unit)
        if not slot.valid[0] <= number <= slot.valid[1]:
            raise LildaskError(f"`{name}` must lie within {slot.valid}, not at {number:g}.")
        return number

    if given is None:
        raise LildaskError(f"Give `{name}`: a value to fix it, or {{min, max}} to fit it.")
    if not isinstance(given, Mapping):
        return Parameter(name, value(given), unit=slot.unit)
    _check_keys(given, ("min", "max", "start", "mean", "sigma", "map"))
    prior, from_map = _prior(name, given, slot.unit), bool(given.get("map", False))
    if from_map and prior:
        raise LildaskError(f"`{name}` is fixed to a map, so it cannot have a prior.")
    low, high = _default_bounds(slot, prior, from_map)
    low = value(given["min"]) if "min" in given else low
    high = value(given["max"]) if "max" in given else high
    if not (math.isfinite(low) and math.isfinite(high)):
        raise LildaskError(f"`{name}` needs both `min` and `max`.")
    if low >= high:
        raise LildaskError(f"`{name}` needs `min` below `max`, not {low:g} and {high:g}.")
    preferred = prior[0] if prior else slot.typical
    start = value(given["start"]) if "start" in given else start_within((low, high), preferred)
    if not low <= start <= high:
        raise LildaskError(f"`{name}` cannot start at {start:g}, outside its bounds.")
    return Parameter(name, start, (low, high), prior, from_map, slot.unit)


def _default_bounds(
    slot: laws.Slot, prior: tuple[float, float] | None, from_map: bool
) -> tuple[float, float]:
    if prior:
        mean, reach = prior[0], _PRIOR_REACH * prior[1]
        return max(mean - reach, slot.valid[0]), min(mean + reach, slot.valid[1])
    return (slot.usual or slot.valid) if from_map else (-math.inf, math.inf)


def _prior(name: str, given: Mapping[str, Any], unit: str) -> tuple[float, float] | None:
    if "mean" not in given and "sigma" not in given:
        return None
    if "mean" not in given or "sigma" not in given or _number(name, given["sigma"], unit) <= 0:
        raise LildaskError(f"The prior on `{name}` needs a `mean` and a positive `sigma`.")
    return _number(name, given["mean"], unit), _number(name, given["sigma"], unit)


def _faint_rule(given: Any, parameters: tuple[Parameter, ...]) -> FaintRule:
    table = _table_of("faint", given)
    free = {p.name: p for p in parameters if p.is_free}
    _check_keys(table, ("channels", "threshold", "hidden_below", "hidden_above", *free))
    pair = table.get("channels")
    if not isinstance(pair, list | tuple) or len(pair) != 2 or "threshold" not in table:
        raise LildaskError("`faint` needs two `channels` and a `threshold` for their difference.")
    threshold, unit = parse_brightness(table["threshold"])
    if unit.kind != "K_CMB":
        raise LildaskError("The `threshold` of `faint` must be in K_CMB, with any prefix.")
    bounds = {}
    for name in free.keys() & table.keys():
        wide = free[name].bounds
        assert wide is not None
        _check_keys(_table_of(name, table[name]), ("min", "max"))
        tight = _parameter(name, table[name], laws.Slot(None, wide, free[name].unit)).bounds
        bounds[name] = tight or wide
    low, high = table.get("hidden_below", "0 GHz"), table.get("hidden_above", "1e9 GHz")
    return FaintRule(
        (parse_frequency(pair[0]), parse_frequency(pair[1])),
        threshold * unit.scale,
        bounds,
        (parse_frequency(low), parse_frequency(high)),
    )


def _threshold(given: Any) -> float | None:
    if isinstance(given, bool | np.bool_):
        return DEFAULT_THRESHOLD if given else None
    threshold = _number("select", given)
    if threshold < 0:
        raise LildaskError("`select` must be true, false, or a Δχ² of 0 or more.")
    return threshold


def _number(name: str, given: Any, unit: str = "1") -> float:
    if isinstance(given, str) and unit != "1":
        return parse_temperature(given) if unit == "K" else parse_frequency(given)
    if isinstance(given, bool) or not isinstance(given, Real) or not math.isfinite(given):
        raise LildaskError(f"`{name}` must be a number, not {given!r}.")
    return float(given)


def _switch(settings: Mapping[str, Any], key: str, default: bool) -> bool:
    value = settings.get(key, default)
    if not isinstance(value, bool | np.bool_):
        raise LildaskError(f"`{key}` must be true or false, not {value!r}.")
    return bool(value)


def _table_of(name: str, given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not given:
        raise LildaskError(f"`{name}` must be a table of keys and values, not {given!r}.")
    return given


def _check_keys(table: Mapping[str, Any], allowed: Sequence[str]) -> None:
    for key in table:
        if key not in allowed:
            raise unknown("key", key, allowed)
