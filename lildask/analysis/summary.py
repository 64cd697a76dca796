"""A fit in a few numbers, and what its χ² says of the model and the noise."""

from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy import special

from lildask import schema
from lildask.analysis.chi2 import optional_components
from lildask.compute import blocks
from lildask.flags import Flag
from lildask.inputs.masks import kept
from lildask.physics.model import Component, faint_parameters
from lildask.schema.noise import histories_of
from lildask.schema.patches import shared_indices
from lildask.settings import method_of

# A mean χ² passes within these factors of what is expected: σ is then right to a tenth.
_MARGINS = (0.85, 1.15)
_MULTISCALE_MARGINS = (0.8, 1.25)


class _Pin(NamedTuple):
    """A parameter fits nothing where any of these variables has one of its values."""

    names: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]


def summarise(fit: xr.Dataset, mask: Any = None) -> xr.Dataset:
    """Lazy counts and means over the pixels that `mask` keeps.

    ``mean_pinned`` is how many parameters of a pixel are held by a bound, and so fit nothing.
    """
    fit = schema.chunk_by_patch(fit)
    optional, pins = optional_components(fit), _pins(fit)
    names = ["flags", "chi2", "dof", *optional, *(name for pin in pins for name in pin.names)]
    schema.require_kind(fit, "fit", names)
    arrays = {name: fit[name].data for name in names}
    keep = [] if mask is None else [kept(mask, fit)]
    count = partial(_tally, list(arrays), optional, pins)
    size = 5 + len(Flag) + len(optional)
    tally = blocks.sum_chunks("summarise", count, *arrays.values(), *keep, shape=(size,))
    means = tally / da.where(tally[1] > 0, tally[1], np.nan)
    counts = tally[: 2 + len(Flag)].astype(int)
    return xr.Dataset(
        {
            "pixels": ((), counts[0]),
            "fitted": ((), counts[1]),
            "flagged": ("flag", counts[2:]),
            "mean_chi2": ((), means[-3]),
            "mean_dof": ((), means[-2]),
            "mean_pinned": ((), means[-1]),
            "share_with": ("component", means[2 + len(Flag) : -3]),
        },
        coords={"flag": [str(flag.name).lower() for flag in Flag], "component": optional},
    )


def _pins(fit: xr.Dataset) -> list[_Pin]:
    if method_of(fit).by_scale:
        return []
    pins, shared = [], shared_indices(fit)
    for c in schema.model_of(fit).components:
        clipped = not c.signed and c.select is None
        if clipped:
            pins.append(_Pin((c.name,), ((0.0,),)))
        for bright, faint in zip(c.parameters, faint_parameters(c), strict=True):
            name = f"{c.name}_{bright.name}"
            if bright.is_free and name not in shared:
                bounds = (*bright.axis[:2], *faint.axis[:2])
                # Where its amplitude is zero, `dof` already spares an index that has a prior.
                idle = clipped and not bright.prior
                pins.append(
                    _Pin((name, c.name), (bounds, (0.0,))) if idle else _Pin((name,), (bounds,))
                )
    return pins


def _tally(names: list[str], optional: list[str], pins: list[_Pin], *arrays: Any) -> list[Any]:
    # Of Q and U, the first tells whether a component is there.
    own = {name: np.atleast_2d(array)[0] for name, array in zip(names, arrays, strict=False)}
    keep = arrays[-1] if len(arrays) > len(names) else np.ones(len(own["flags"]), dtype=bool)
    flags, fitted = own["flags"] * keep, keep & ~np.isnan(own["chi2"])
    pinned = 0
    for pin in pins:
        held = np.zeros_like(fitted)
        for name, values in zip(*pin, strict=True):
            for value in set(values):
                held |= own[name] == np.float32(value)
        pinned += int(np.count_nonzero(held & fitted))
    return [
        np.count_nonzero(keep),
        np.count_nonzero(fitted),
        *(np.count_nonzero(flags & np.uint8(flag)) for flag in Flag),
        *(np.count_nonzero((own[name] != 0) & fitted) for name in optional),
        *(
            (own[name] if fitted.all() else own[name][fitted]).sum(dtype=float)
            for name in ("chi2", "dof")
        ),
        pinned,
    ]


def judge_chi2(fit: xr.Dataset, summary: xr.Dataset) -> tuple[str, str]:
    """``"good"``, ``"high"``, ``"low"`` or ``"unknown"``, and why, from a computed summary."""
    chi2, count = float(summary["mean_chi2"]), int(summary["fitted"])
    if not count or float(summary["mean_dof"]) <= 0:
        return "unknown", "There are no degrees of freedom here, so χ² cannot test the model."
    low, high = _right_range(fit, summary)
    chance = 4 * np.sqrt(2 * high / count)
    low, high = max(low - chance, 0), high + chance
    figures = f"Mean χ² is {chi2:,.2f}; a right model and noise give {low:.1f} to {high:.1f}."
    if chi2 > high:
        return "high", (
            f"{figures} The model is too simple for these data, or their noise is understated. "
            "The errors are too small, and the maps may be biased."
        )
    if chi2 < low:
        return "low", f"{figures} The noise is overstated, so the errors are too large."
    return "good", figures


def _right_range(fit: xr.Dataset, summary: xr.Dataset) -> tuple[float, float]:
    """The least and the most mean χ² of a right model, in very many pixels.

    A pinned parameter gives back from half to all of its degree of freedom. Selection takes the
    highest χ² away, and a prior that is wider than the sky's own scatter takes up to a quarter.
    """
    dof, pinned = float(summary["mean_dof"]), float(summary["mean_pinned"])
    if method_of(fit).by_scale:
        return _MULTISCALE_MARGINS[0] * dof, _MULTISCALE_MARGINS[1] * dof
    model, settings = schema.model_of(fit), fit.attrs["settings"]
    least, most = dof + pinned / 2, dof + pinned
    for name, share in zip(summary["component"].values, summary["share_with"].values, strict=True):
        least -= (1 - share) * _lost_to_selection(model[str(name)], settings["select"])
    least -= sum(p.prior is not None for c in model.components for p in c.parameters) / 4
    if not method_of(fit).reaches_zero:
        most += sum(not c.signed for c in model.components if c.select is None) / 2
    # A channel of a coarser nside has its variance raised, so that its copies count as one pixel.
    # Its residuals are then that much smaller than the variance says.
    return _MARGINS[0] * least / most_copies(fit), _MARGINS[1] * most


def most_copies(fit: xr.Dataset) -> int:
    """How many of the fit's pixels repeat one pixel of its coarsest channel."""
    return max(history.copies(schema.nside_of(fit)) for history in histories_of(fit))


def _lost_to_selection(component: Component, selecting: bool) -> float:
    """1 − ⟨x²⟩ of a unit Gaussian x, the noise along a component, where it was not selected."""
    if not selecting or not component.select:
        return 0.0
    cut = np.sqrt(component.select)
    sides = 1 + component.signed
    density = np.exp(-component.select / 2) / np.sqrt(2 * np.pi)
    return float(sides * cut * density / (1 - sides * special.ndtr(-cut)))
