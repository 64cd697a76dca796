"""The named sky models. Seven channels, six parameters and CO appear only here."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lildask.errors import LildaskError, unknown
from lildask.physics.model import Model, with_threshold
from lildask.physics.model_spec import model_from_dict

_CMB = {"name": "cmb", "sed": "cmb"}
_CO = {
    "name": "co",
    "sed": "lines",
    "lines": {"CO 1-0": 1.0, "CO 2-1": 0.595, "CO 3-2": 0.297},
    "select": 2.7,
}
_LOWFREQ = {
    "name": "lowfreq",
    "sed": "power_law",
    "reference": "30 GHz",
    "beta": {"min": -5.0, "max": -1.0},
    "faint": {
        "channels": ["30 GHz", "44 GHz"],
        "threshold": "1 mK_CMB",
        "beta": {"min": -3.5, "max": -2.5},
        "hidden_above": "120 GHz",
    },
}
_MODIFIED_BLACKBODY = {"name": "dust", "sed": "modified_blackbody", "reference": "353 GHz"}
_DUST = _MODIFIED_BLACKBODY | {
    "beta": {"min": 0.0, "max": 4.0},
    "temperature": "18 K",
    "faint": {
        "channels": ["353 GHz", "217 GHz"],
        "threshold": "10 mK_CMB",
        "beta": {"min": 1.0, "max": 2.0},
        "hidden_below": "85 GHz",
    },
}
_FREE_DUST = _MODIFIED_BLACKBODY | {
    "beta": {"min": 1.0, "max": 2.5},
    "temperature": {"min": "10 K", "max": "35 K"},
}
_SYNC = {
    "name": "sync",
    "sed": "power_law",
    "reference": "30 GHz",
    "beta": {"min": -4.0, "max": -2.0},
}
_UP_TO_353 = {"frequency_range": [0.0, 420.0], "cmb_guess": [100.0, 143.0, 217.0]}

# Components enter the fit in this order, and it is a little quicker with the surest first.
_PRESETS: dict[str, dict[str, Any]] = {
    # Equation 1 and section 2.1 of Khatri (2015).
    "lil": _UP_TO_353 | {"components": [_CMB, _DUST, _LOWFREQ, _CO]},
    # Its conclusion 2. The component has two parameters; 4.6 is to them what 2.7 is to one.
    "lil-select-lowfreq": _UP_TO_353
    | {"components": [_CMB, _DUST, _LOWFREQ | {"select": 4.6, "drop_below": "55 GHz"}, _CO]},
    # Its conclusion 5. Four channels leave nothing to choose by unless the index has a prior.
    "sz-or-co": {
        "frequency_range": [95.0, 420.0],
        "components": [
            _CMB,
            _MODIFIED_BLACKBODY | {"beta": {"mean": 1.6, "sigma": 0.15}, "temperature": "18 K"},
            {"name": "sz", "sed": "thermal_sz", "select": 2.7, "rivals": "sz-or-co"},
            _CO | {"rivals": "sz-or-co"},
        ],
    },
    # For a y map. Every amplitude is signed and every law fixed, so the fit of a pixel is linear,
    # and y has no bias on empty sky.
    "sz": {
        "frequency_range": [0.0, 600.0],
        "components": [
            _CMB,
            {"name": "sz", "sed": "thermal_sz"},
            _MODIFIED_BLACKBODY | {"beta": 1.6, "temperature": "19.6 K", "signed": True},
            _SYNC | {"name": "lowfreq", "beta": -2.8, "signed": True},
            _MODIFIED_BLACKBODY
            | {
                "name": "cib",
                "beta": 1.4,
                "temperature": "12 K",
                "signed": True,
                "polarized": False,
            },
        ],
    },
    "lil-dust-temperature": {"components": [_CMB, _LOWFREQ, _FREE_DUST, _CO]},
    "lil-no-co": _UP_TO_353 | {"components": [_CMB, _DUST, _LOWFREQ]},
    # The usual models of the polarized sky: for a satellite, and for bands below 300 GHz.
    "dust-sync": {"components": [_CMB, _FREE_DUST, _SYNC]},
    "dust-sync-fixed-temperature": {
        "components": [_CMB, _FREE_DUST | {"temperature": "19.6 K"}, _SYNC]
    },
    # For bands that end near 100 GHz, such as WMAP's, which see dust but not its spectrum.
    "fixed-dust-sync": {
        "components": [_CMB, _MODIFIED_BLACKBODY | {"beta": 1.6, "temperature": "19.6 K"}, _SYNC]
    },
}

PRESETS = tuple(_PRESETS)


def preset(name: str) -> Model:
    """A named model, to fit as it is or to change with its `plus` and `without`.

    Parameters
    ----------
    name
        Such as ``"lil"`` or ``"dust-sync"``. ``lildask fit --help`` lists them all.

    Examples
    --------
    >>> model = lildask.preset("lil")
    """
    known = name.strip().lower() if isinstance(name, str) else None
    if known not in _PRESETS:
        raise unknown("model", name, PRESETS)
    return model_from_dict({"name": known, **_PRESETS[known]})


def resolve_model(model: Model | Mapping[str, Any] | str) -> Model:
    """A model from itself, from its stored form, or from a preset's name."""
    if isinstance(model, Model):
        return model
    if isinstance(model, Mapping):
        return model_from_dict(model)
    if not isinstance(model, str):
        raise LildaskError(f"`model` must be a preset's name or a lildask.Model, not {model!r}.")
    return preset(model)


DEFAULT_MODEL = "lil"


def choose_model(model: Any, select: bool | float = True) -> Model:
    """The model that `fit` takes these two settings to mean."""
    chosen = resolve_model(DEFAULT_MODEL if model is None else model)
    if isinstance(select, bool):
        return chosen
    if not isinstance(select, int | float) or not 0 <= select < np.inf:
        raise LildaskError(f"`select` must be True, False or a Δχ² of 0 or more, not {select!r}.")
    return with_threshold(chosen, float(select))
