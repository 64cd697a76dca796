"""Components whose law is in a file, or carries astropy's units."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lildask.formats.tables import NumberTable
from lildask.inputs.tables import law_in, read_law
from lildask.physics import model_spec
from lildask.physics.model import Component


def component(name: str, sed: str | Callable[..., Any], **settings: Any) -> Component:
    """Describe one component, with the keys of a run file's ``[[component]]`` table.

    Parameters
    ----------
    name
        The name of its amplitude in the result.
    sed
        A built-in law, or a function ``f(frequency_in_GHz, **parameters)`` that broadcasts like
        numpy and returns brightness in K_RJ, on any scale.
    **settings
        ``reference``, the law's parameters, and the rules in docs/models.md. A parameter is a
        value, or a dict with ``min`` and ``max``, ``mean`` and ``sigma``, or ``map``. The
        ``table`` of ``sed="table"`` is rows of GHz and K_RJ; or a text, CSV or FITS file, whose
        heading may name other units; or an astropy Table, or a pair of Quantities.

    Examples
    --------
    >>> dust = component("dust", "modified_blackbody", reference="353 GHz",
    ...                  beta={"min": 1, "max": 2}, temperature="18 K")
    """
    table = settings.get("table")
    if isinstance(table, str | os.PathLike):
        settings["table"] = read_law(Path(table).expanduser())
    elif columns := _columns_with_units(table):
        names = [f"{key} ({getattr(own, 'unit', None) or ''})" for key, own in columns.items()]
        values = [np.asarray(own, dtype=float) for own in columns.values()]
        names = [text.lower().removesuffix(" ()") for text in names]
        settings["table"] = law_in(NumberTable(Path(f"The table of {name}"), names, values))
    return model_spec.component(name, sed, **_as_texts(settings))


def _columns_with_units(table: Any) -> dict[str, Any]:
    """Of an astropy Table, a pair of Quantities, or rows of them. None of plain numbers."""
    if hasattr(table, "colnames"):
        return {key: table[key] for key in table.colnames}
    if not isinstance(table, list | tuple) or not table:
        return {}
    if isinstance(table[0], list | tuple) and any(hasattr(cell, "unit") for cell in table[0]):
        from astropy.units import Quantity

        table = [Quantity(list(cells)) for cells in zip(*table, strict=True)]
    if len(table) != 2 or not any(hasattr(column, "unit") for column in table):
        return {}
    return dict(zip(("first", "second"), table, strict=True))


def _as_texts(value: Any) -> Any:
    """A Quantity as a run file would give it, so that its unit counts and the model is JSON."""
    if isinstance(value, dict):
        return {key: _as_texts(item) for key, item in value.items()}
    if getattr(value, "unit", None) is None or not getattr(value, "isscalar", False):
        return value
    return f"{value.value} {value.unit}" if str(value.unit) else float(value.value)
