"""Work out which axis of the user's arrays is which, and make a source of each channel."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lildask import schema
from lildask.errors import LildaskError, LildaskWarning
from lildask.inputs.readers import PIXEL_AXES, Field, Source, numbers, statements
from lildask.physics.bands import MIXED_UNITS, Band
from lildask.physics.units import split_quantity

_STOKES = {1: "I", 2: "QU", 3: "IQU"}
# A column's name tells the door what it holds.
_NAMES = {
    "signal": "{}",
    "variance": "{}",
    "sigma": "{}_SIGMA",
    "hits": "HITS",
    "qu_covariance": "QU",
}


@dataclass(frozen=True)
class Row:
    """The last axis of an array, and what that array stated."""

    values: Any
    unit: str | None
    attrs: Mapping[Any, Any]


@dataclass(frozen=True)
class Stack:
    """One argument of `from_arrays`. `rows` holds a `Row` for each (Stokes, channel)."""

    name: str
    rows: Any
    stokes: str
    nsides: tuple[int, ...]  # of each channel's signal
    channel_first: bool = False
    labels: tuple[Any, ...] = ()  # of a DataArray's channels

    @property
    def count(self) -> int:
        return int(self.rows.shape[1])

    def source(
        self,
        channel: int,
        label: str,
        band: Band,
        unit: str | None = None,
        cross: "Stack | None" = None,
    ) -> Source:
        """`cross` is the covariance that goes with a variance. `unit` is the user's."""
        rows = list(self.rows[:, channel])
        names = [_NAMES[self.name].format(stokes) for stokes in self.stokes]
        if cross:
            rows, names = [*rows, cross.rows[0, channel]], [s * 2 for s in self.stokes] + ["QU"]
        # xarray keeps attributes through arithmetic, so lildask's own may have gone stale.
        units = [None if unit and "role" in row.attrs else row.unit for row in rows]
        units = [text and text.replace(MIXED_UNITS, band.unit) for text in units]
        fields = tuple(map(Field, range(len(rows)), names, units))
        nside = self.nsides[channel]
        if {len(row.values) for row in rows} - {1, 12 * nside**2}:
            raise LildaskError(f"{label}: Its maps must all have the signal's nside, {nside}.")
        arrays = [_spread(row.values, 12 * nside**2) for row in rows]
        return Source(label, nside, fields, statements(rows[0].attrs), arrays)


def _spread(values: Any, count: int) -> Any:
    if len(values) == count:
        return values
    if isinstance(values, da.Array):
        return da.broadcast_to(values, (count,))
    return np.broadcast_to(np.ma.filled(values.astype(float), np.nan), (count,))


def signal_stack(signal: Any, count: int | None) -> Stack:
    """`count` is the number of bands, if they were listed."""
    rows, length = _rows(signal, "signal")
    rows = np.atleast_1d(rows) if count == 1 else rows
    if rows.ndim not in (1, 2) or (rows.ndim == 2 and min(rows.shape) > 3):
        raise LildaskError(
            "`signal` must be (channel, pixel), or (Stokes, channel, pixel) for Q and U or for I, "
            f"Q and U, not {(*rows.shape, length)}. Pixels go on the last axis."
        )
    named = _named_stokes(signal)
    channel_first = rows.ndim == 2 and not named and _is_channel_first(rows.shape, count)
    if rows.shape == (2, 2) and isinstance(signal, list | tuple) and not named:
        warnings.warn(
            "`signal` is a list of two pairs. It is read as [Q, U], each with two channels. If it "
            "is a list of channels, give np.stack(signal, axis=1), and the noise alike.",
            LildaskWarning,
            stacklevel=3,
        )
    rows = np.atleast_2d(rows.T if channel_first else rows)
    if named and len(named) != len(rows):  # the maps of a lone channel
        rows = rows.T
    nsides = tuple(
        schema.check_nside(
            schema.check_whole_sky(len(row.values), row.attrs.get("nside"), "`signal`")
        )
        for row in rows[0]
    )
    stokes = named or _STOKES[len(rows)]
    return Stack("signal", rows, stokes, nsides, channel_first, _channel_labels(signal))


def _channel_labels(given: Any) -> tuple[Any, ...]:
    """The names along a DataArray's channels, or their GHz on an axis that is named so."""
    for dim in given.dims if isinstance(given, xr.DataArray) else ():
        if dim in given.coords and dim not in ("stokes", *PIXEL_AXES):
            labels = given[dim]
            if labels.dtype.kind in "OU":
                return tuple(map(str, labels.values))
            if str(dim).lower().startswith(("freq", "nu", "ghz")):
                return tuple(
                    f"{value} {labels.attrs.get('units', 'GHz')}" for value in labels.values
                )
    return ()


def _named_stokes(given: Any) -> str:
    """The Stokes parameters along a labelled array's axis of that name, if it has one."""
    if not isinstance(given, xr.DataArray) or "stokes" not in given.dims:
        return ""
    if "stokes" not in given.coords:
        return _STOKES.get(given.sizes["stokes"], "")
    return "".join(str(label)[0] for label in given["stokes"].values).upper().replace("T", "I")


def _is_channel_first(shape: tuple[int, int], count: int | None) -> bool:
    fits = [shape[axis] <= 3 and count in (None, shape[1 - axis]) for axis in (0, 1)]
    if fits != [True, True]:
        return fits[1] if any(fits) else shape[0] > 3
    if shape[0] == 3:
        raise LildaskError(
            f"In a `signal` of shape {(*shape, 'pixel')} it is not clear which axis is I, Q and U. "
            'Give I alone, or Q and U on the first axis, or a DataArray with a "stokes" dimension.'
        )
    return False


def stack_like(given: Any, signal: Stack, name: str, stokes: str | None) -> Stack:
    """Noise or hits, spread over the channels, and over `stokes` if it has none of its own."""
    count, named = signal.count, _named_stokes(given)
    sizes = {12 * nside**2 for nside in signal.nsides}
    rows, length = _rows(given, name)
    misshapen = _misshapen(name, (*rows.shape, length), signal)
    if length > schema.MAX_CHANNELS and length not in sizes:
        raise misshapen
    is_list = length == count and rows.ndim < 1 + (count == 1)
    if is_list or length not in (1, *sizes):
        rows = _as_numbers(rows, length)
    if rows.ndim == 2 and not named and len(rows) == count:
        rows = rows.T if signal.channel_first or rows.shape[1] != count else rows
    rows = np.atleast_2d(rows)
    if len(rows) == 1 and not named:
        own = stokes or "I"
    else:
        own = named or (
            signal.stokes if len(rows) == len(signal.stokes) else _STOKES.get(len(rows), "")
        )
    if rows.ndim > 2 or rows.shape[1] not in (1, count) or not set(stokes or "I") <= set(own):
        raise misshapen
    if (labels := _channel_labels(given)) and sorted(labels) == sorted(signal.labels):
        rows = rows[:, [labels.index(label) for label in signal.labels]]
    return Stack(name, np.broadcast_to(rows, (len(own), count)), own, signal.nsides)


def _as_numbers(rows: Any, length: int) -> Any:
    """Where the last axis is not pixels, each number on it stands for a whole sky."""
    split = np.empty((*rows.shape, length), dtype=object)
    for *place, k in np.ndindex(split.shape):
        row = rows[tuple(place)]
        split[(*place, k)] = replace(row, values=row.values[k : k + 1])
    return split


def _misshapen(name: str, shape: tuple[int, ...], signal: Stack) -> LildaskError:
    wanted = "`signal`'s shape" if name in ("variance", "sigma") else "shape (channel, pixel)"
    return LildaskError(
        f"`{name}` must have {wanted}, or one number for each of the {signal.count} channels, "
        f"not shape {shape}. A map of another nside must be degraded or upgraded first."
    )


def as_list(given: Any) -> list[Any]:
    """A list, a tuple or an array as a list, and anything else as a list of itself."""
    if isinstance(given, xr.DataArray):
        given = given.values[()]
    return list(given) if _is_list(given) else [given]


def per_channel(given: Any, count: int, name: str) -> list[Any]:
    """One setting for all channels, or one for each, as a list."""
    values = as_list(given)
    if not _is_list(given):
        return values * count
    if len(values) != count:
        raise LildaskError(f"There are {count} channels, but {len(values)} values of `{name}`.")
    return values


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or np.ndim(given) > 0


def _in_order(array: xr.DataArray) -> xr.DataArray:
    first, last = (
        [dim for dim in array.dims if dim in names] for names in (["stokes"], PIXEL_AXES)
    )
    return array.transpose(*first, ..., *last)


def _rows(given: Any, name: str) -> tuple[Any, int]:
    """An array of `Row`, shaped as `given` without its last axis, and the longest such axis."""
    if (
        isinstance(given, list | tuple)
        and given
        and not all(isinstance(part, Real) for part in given)
    ):
        parts = [_rows(part, name) for part in given]
        if len({rows.shape for rows, _ in parts}) > 1:
            raise LildaskError(
                f"The channels of `{name}` must all hold the same Stokes parameters."
            )
        return np.stack([rows for rows, _ in parts]), max(length for _, length in parts)
    if isinstance(given, str):
        value, text = split_quantity(given, "6 uK_CMB")
        return np.array(Row(np.array([value]), text, {})), 1
    given = _in_order(given) if isinstance(given, xr.DataArray) else given
    try:
        values, unit = numbers(given)
    except LildaskError as error:
        raise LildaskError(f"`{name}`: {error}") from None
    values = values.reshape(1) if values.ndim == 0 else values
    if max(values.shape[:-1], default=0) > schema.MAX_CHANNELS:
        raise LildaskError(
            f"{max(values.shape[:-1])} channels are past the limit of {schema.MAX_CHANNELS}. "
            "Pixels go on the last axis."
        )
    rows = np.empty(values.shape[:-1], dtype=object)
    for place in np.ndindex(rows.shape):
        rows[place] = Row(
            values[place], unit, given.attrs if isinstance(given, xr.DataArray) else {}
        )
    return rows, int(values.shape[-1])
