"""What `forecast` and `measure_r` are told, checked and with its defaults. No pixel is read."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from lildask import schema
from lildask._typing import Array, Floats
from lildask.compute import blocks
from lildask.errors import LildaskError, LildaskWarning, unknown
from lildask.forecasting.pipeline import SMALL_SKY_LMIN, Design
from lildask.forecasting.skies import Channels
from lildask.formats.tables import read_numbers
from lildask.inputs.paths import path_of
from lildask.physics.cmb import check_r, cmb_spectra
from lildask.physics.instruments import instrument_bands
from lildask.physics.laws import Blackbody
from lildask.physics.model import Model
from lildask.physics.presets import choose_model
from lildask.physics.units import parse_width
from lildask.resolution.responses import beam_windows, noise_shapes
from lildask.schema.noise import histories_of, knees_of, with_knees
from lildask.settings import METHODS, OPTIONS, FitSettings
from lildask.simulation import simulate
from lildask.simulation.noise import check_seed, choose_knees
from lildask.sphere.beams import pixel_window
from lildask.sphere.pixels import directions, pixel_size
from lildask.sphere.pseudo_cl import Bins

#: What the settings of `compare` may change.
COMPARABLE = (
    *("model", "method", "index_nside", "mask", "r", "marginalize"),
    *("lensing", "gain_error", "angle_error"),
)
_NOT_FOR_R = ("zero_levels", "sources", "preserve", "deproject")
LEAST_NSIDE, MOST_NSIDE = 8, 2048
MOST_REALIZATIONS = 100_000
# Every pair of noise simulations is crossed, in one task.
LEAST_SIMULATIONS, MOST_SIMULATIONS = 10, 2_000
#: By instrument: its nside, the latitude where its footprint starts, and the degrees in which that
#: rises to 1. SO's is a tenth of the sky, about the south Galactic pole.
_FOOTPRINTS = {"litebird": (64, 20.0, 15.0), "so-sat": (128, -42.0, 20.0)}
_LEAST_TAPER = 5  # pixels
# Tensors tell little above this.
_USUAL_LMAX = 260
# The least b_ℓ that is used by default, and that may be asked for.
_USUAL_BEAM, _LEAST_BEAM = 0.01, 1e-3
# A multipole that a filter removes is kept at this share of its power, and so gets no weight.
_LEAST_TRANSFER = 1e-6
_CHANNELS_FOR_TEMPERATURE = 8


@dataclass(frozen=True, kw_only=True)
class ForecastSettings:
    """Of one forecast or measurement. The docstrings of those functions explain each."""

    fit: FitSettings
    r: float = 0.0
    lensing: float = 1.0
    realizations: int = 100
    noise_simulations: int = 40
    seed: int = 0
    marginalize: bool = False
    lmin: int | None = None
    lmax: int | None = None
    bin_width: int = 10
    galaxy: str | None = None
    beamed: bool | None = None
    pixel_window: bool | None = None
    #: The response of observed maps' pixels, if they are averages.
    pixels: Floats | None = None
    #: Once resolved, these four are arrays with a first axis for the channels that are used.
    gain_error: Any = 0.0
    angle_error: Any = 0.0  # arcmin
    noise_spectrum: Any = None
    transfer: Any = None
    #: The files that the tables were read from.
    files: tuple[str, ...] = ()

    @classmethod
    def of(cls, maps: xr.Dataset, given: Mapping[str, Any]) -> "ForecastSettings":
        """Each setting as `given`, or else as the maps' run file has it, or else its default."""
        stated = {name: value for name, value in given.items() if value is not None}
        fit = FitSettings.of(maps, **{name: stated[name] for name in stated.keys() & OPTIONS})
        if unused := [name for name in _NOT_FOR_R if getattr(fit, name) not in (None, False)]:
            raise LildaskError(
                f"The fits that r comes from take no `{unused[0]}`. Take it out of the run file, "
                "and cut any sources with the mask."
            )
        if fit.model is None:
            has_enough = maps.sizes["channel"] >= _CHANNELS_FOR_TEMPERATURE
            fit = replace(fit, model="dust-sync" if has_enough else "dust-sync-fixed-temperature")
        chosen = maps.attrs.get("forecast_settings", {}) | stated
        names = chosen.keys() & {field.name for field in fields(cls)}
        return cls(fit=fit, **{name: chosen[name] for name in names})._resolved(maps)

    @property
    def model(self) -> Model:
        return choose_model(self.fit.model)

    def for_observed(self, maps: xr.Dataset) -> "ForecastSettings":
        """With the window of their pixels. A forecast's skies are sampled, and have none."""
        nside, finer = schema.nside_of(maps), maps.attrs.get("degraded_from")
        if not (bool(finer) if self.pixel_window is None else self.pixel_window):
            return replace(self, pixel_window=False)
        # Averaging folds a few percent of the power near this multipole onto the tensors' peak.
        folded = 5 * nside
        ee = cmb_spectra(folded)[1, -1] * np.median(_beams(maps, folded)[:, -1]) ** 2
        if ee > cmb_spectra(nside)[2, -1]:
            warnings.warn(
                f"The pixels of nside {nside} do not resolve these beams, so the CMB's finer E "
                "modes are aliased into B, and r will be too high. Use finer maps, or rebeam "
                f"them to {2 * pixel_size(nside):.0f} arcmin or more before degrading them.",
                LildaskWarning,
                stacklevel=3,
            )
        window = pixel_window(nside, 3 * nside - 1, within=None if self.pixel_window else finer)
        return replace(self, pixel_window=True, pixels=window)

    @property
    def by_scale(self) -> bool:
        return METHODS[self.fit.method].by_scale

    def recorded(self, *, without: Sequence[str] = ()) -> dict[str, Any]:
        """As JSON, but for the fit's. A table is known by its checksum."""
        found = {}
        for name, value in vars(self).items():
            if name in ("fit", "files", "pixels", "realizations", *without):
                continue
            if isinstance(value, np.ndarray):
                value = value.tolist() if value.ndim == 1 else f"a table, {tokenize(value)}"
            found[name] = value
        return found

    def design(self, maps: xr.Dataset) -> Design:
        """For `maps` of the channels that are used."""
        assert self.lmax is not None
        bands, beams = schema.bands_of(maps), _beams(maps)
        filters = np.ones_like(beams) if self.transfer is None else np.sqrt(self.transfer)
        channels = Channels(
            beams,
            filters if self.pixels is None else filters * self.pixels,
            noise_shapes(maps, beams.shape[1] - 1),
            self.noise_spectrum,
            np.array([band.per_cmb for band in bands]),
        )
        anchor = self.lmin or min(SMALL_SKY_LMIN, self.lmax // 10 * 10) or 2
        edges = _bin_edges(anchor, self.lmax, self.bin_width)
        _check_enough_simulations(self.noise_simulations, len(edges) - 1)
        model, reach = (
            self.model.for_polarization(),
            Bins(schema.nside_of(maps), self.lmax, 1).reach,
        )
        numbers = self.r, self.lensing, self.seed, self.lmin
        return Design(channels, bands, model, _cmb_name(model), *numbers, edges, reach)

    def _resolved(self, maps: xr.Dataset) -> "ForecastSettings":
        used = np.array([self.model.uses(band) for band in schema.bands_of(maps)])
        if not used.any():
            raise LildaskError(f"Model {self.model.name} uses none of these maps' channels.")
        if self.marginalize and self.by_scale:
            raise LildaskError(
                "`marginalize` takes its template from each channel's residual, and method "
                f"{self.fit.method!r} has none."
            )
        lmin, lmax = self._multipoles(maps.isel(channel=used))
        if self.galaxy is not None:
            like_signal = [str(n) for n in maps if set(maps[n].dims) == set(maps["signal"].dims)]
            choices = [name for name in like_signal if name != "variance"]
            if self.galaxy not in choices:
                raise unknown("`galaxy`", self.galaxy, choices)
        beamed = self.beamed
        if beamed is None:
            smoothed = any(history.is_smoothed for history in histories_of(maps))
            beamed = smoothed or maps.attrs.get("simulation", {}).get("beams", False)
        tables, shape = (self.noise_spectrum, self.transfer), (used.size, 3 * schema.nside_of(maps))
        return replace(
            self,
            r=check_r(self.r),
            lensing=float(_numbers(self.lensing, "lensing", 10, 1)[0]),
            realizations=_whole(self.realizations, "realizations", 1, MOST_REALIZATIONS),
            noise_simulations=_whole(
                self.noise_simulations, "noise_simulations", LEAST_SIMULATIONS, MOST_SIMULATIONS
            ),
            seed=check_seed(self.seed),
            marginalize=bool(self.marginalize),
            lmin=lmin,
            lmax=lmax,
            bin_width=_whole(self.bin_width, "bin_width", 1),
            beamed=bool(beamed),
            gain_error=_numbers(self.gain_error, "gain_error", 0.5, used.size)[used],
            angle_error=_angles(self.angle_error, used.size)[used],
            noise_spectrum=None
            if tables[0] is None
            else _noise_table(tables[0], shape, lmax)[used],
            transfer=None if tables[1] is None else _transfer_table(tables[1], shape, lmax)[used],
            files=tuple(str(path_of(own)) for own in tables if isinstance(own, str | os.PathLike)),
        )

    def _multipoles(self, maps: xr.Dataset) -> tuple[int | None, int]:
        beam, nside = _beams(maps).min(axis=0), schema.nside_of(maps)

        def end(least: float) -> int:
            return 1 + int(np.logical_and.accumulate(beam[2:] >= least).sum())

        lmin = None if self.lmin is None else _whole(self.lmin, "lmin", 2)
        usual, most = min(2 * nside, _USUAL_LMAX, end(_USUAL_BEAM)), end(_LEAST_BEAM)
        lmax = _whole(usual if self.lmax is None else self.lmax, "lmax", 2)
        if lmax > most:
            limit = "hold" if most == len(beam) - 1 else "see through their widest beam"
            raise LildaskError(
                f"`lmax` is {lmax}, but these maps of nside {nside} {limit} multipoles only up to "
                f"{most}. Lower it, best to {usual} or less."
            )
        if (lmin or 2) > lmax:
            raise LildaskError(
                f"`lmin` is {lmin}, which is above `lmax`, {lmax} for these maps. Lower `lmin`."
            )
        return lmin, lmax


def compared(
    maps: xr.Dataset, given: Mapping[str, Any], compare: Any
) -> dict[str, ForecastSettings]:
    """The settings that `compare` names. All have the bins of the first."""
    is_table = isinstance(compare, Mapping) and compare
    if not is_table or not all(isinstance(changes, Mapping) for changes in compare.values()):
        raise LildaskError(
            "`compare` names each setting and says what it changes, as in "
            '{"coarse": {"index_nside": 4}, "fine": {"index_nside": 16}}.'
        )
    found, shared = {}, dict(given)
    for name, changes in compare.items():
        if others := [key for key in changes if key not in COMPARABLE]:
            raise unknown("setting to compare", others[0], COMPARABLE)
        # Here None undoes what all share, where as an argument it only leaves that as it is.
        cancelled = {key: False for key in ("mask", "index_nside") if changes.get(key, 0) is None}
        found[str(name)] = own = ForecastSettings.of(maps, shared | dict(changes) | cancelled)
        shared["lmax"] = own.lmax
    return found


def checked_maps(maps: xr.Dataset, given: Mapping[str, Any]) -> xr.Dataset:
    """`maps`, with the 1/f noise that is `given`, or that their bands' preset has."""
    schema.validate_maps(maps)
    knee, slope, table = given["knee"], given["knee_slope"], given["noise_spectrum"]
    has_table = table is not None or "noise_spectrum" in maps.attrs.get("forecast_settings", {})
    if "stokes" not in maps.dims:
        raise LildaskError(
            "r is measured from B modes, so it needs Q and U, but these maps are of "
            'intensity. Open them with stokes="QU" (--stokes QU).'
        )
    _check_nside(schema.nside_of(maps))
    is_white = [history.spectrum is None for history in histories_of(maps)]
    if (knee is not None or slope is not None) and (has_table or not all(is_white)):
        raise LildaskError(
            f"{'`noise_spectrum` states' if has_table else 'These maps state'} how the noise is "
            "correlated already, so `knee` cannot be given."
        )
    chosen = choose_knees(schema.bands_of(maps), 0 if has_table else knee, slope)
    knees = [
        multipole if white and (knee is not None or stated is None) else None
        for (multipole, _), white, stated in zip(chosen, is_white, knees_of(maps), strict=True)
    ]
    return with_knees(maps, knees, [own for _, own in chosen])


def simulated_galaxy(instrument: str, nside: int | None) -> tuple[xr.Dataset, xr.DataArray]:
    """The maps, with their noise still white, and the mask of a forecast that is given none."""
    name = str(instrument).strip().lower()
    if name not in _FOOTPRINTS:
        raise unknown("instrument for a forecast without maps", instrument, _FOOTPRINTS)
    usual, start, width = _FOOTPRINTS[name]
    nside = _check_nside(usual if nside is None else nside)
    sky = simulate(nside, stokes="QU", instrument=name, noise=False, knee=0)
    maps = schema.maps_dataset(
        {"signal": sky["true_foreground"].data, "variance": sky["variance"].data},
        instrument_bands(name),
    )
    shape = nside, start, max(width, _LEAST_TAPER * pixel_size(nside) / 60)
    mask = blocks.generate(
        "footprint",
        partial(_footprint, *shape),
        (12 * nside**2,),
        schema.default_chunk(nside),
        tokenize(shape),
    )
    return maps, xr.DataArray(schema.MASK.wrap(mask))


def _footprint(nside: int, start: float, width: float, first: int, count: int) -> Array:
    latitude = np.degrees(np.arcsin(directions(nside, np.arange(first, first + count))[:, 2]))
    rise = np.clip((np.abs(latitude) - start if start > 0 else start - latitude) / width, 0, 1)
    return (rise - np.sin(2 * np.pi * rise) / (2 * np.pi)).astype(np.float32)


def _check_nside(given: object) -> int:
    nside = schema.check_nside(given)
    if not LEAST_NSIDE <= nside <= MOST_NSIDE:
        raise LildaskError(
            f"r needs maps of nside {LEAST_NSIDE} to {MOST_NSIDE}, not {nside}. Each sky is "
            "fitted whole in one task, and nside 128 or 256 holds nearly all that tells of r."
        )
    return nside


def _cmb_name(model: Model) -> str:
    for part in model.components:
        if isinstance(part.law, Blackbody) and part.select is None:
            return part.name
    raise LildaskError(
        f'Model {model.name} has no CMB that is fitted in every pixel. Add component("cmb", "cmb").'
    )


def _beams(maps: xr.Dataset, lmax: int | None = None) -> Floats:
    lmax = lmax or 3 * schema.nside_of(maps) - 1
    if any(band.window or band.fwhm is not None for band in schema.bands_of(maps)):
        return beam_windows(maps, lmax)
    return np.ones((maps.sizes["channel"], lmax + 1))


def _bin_edges(anchor: int, lmax: int, width: int) -> Array:
    """Edges `width` apart, with one at `anchor`, from ℓ = 2 to just past `lmax`.

    A bin at either end that would be under half as wide joins its neighbour.
    """
    inner = np.arange(anchor % width, lmax + 1, width)
    is_clear = (inner >= 2 + width / 2) & (inner <= lmax + 1 - width / 2)
    return np.unique([2, anchor, *inner[is_clear], lmax + 1])


def _check_enough_simulations(count: int, bins: int) -> None:
    """The covariance comes from their pairs, and needs several times more of those than bins."""
    needed = int(np.ceil(0.5 + np.sqrt(0.25 + 10 * bins)))
    if count < needed:
        raise LildaskError(
            f"The covariance of {bins} bins needs {needed} `noise_simulations` or more, not "
            f"{count}. Raise that, or `bin_width`."
        )


def _whole(value: Any, name: str, least: int, most: int = 10**6) -> int:
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not is_whole or not least <= value <= most:
        raise LildaskError(
            f"`{name}` must be a whole number from {least} up to {most:,}, not {value!r}."
        )
    return int(value)


def _numbers(given: Any, name: str, most: float, count: int) -> Floats:
    """`count` of them, from one or from as many."""
    values = np.asarray(given)
    is_sound = values.dtype.kind in "iuf" and values.shape in ((), (count,))
    if not is_sound or not ((values >= 0) & (values <= most)).all():
        each = f", or {count} of them, one a channel" if count > 1 else ""
        raise LildaskError(f"`{name}` must be a number from 0 to {most:g}{each}, not {given!r}.")
    return np.broadcast_to(values, count).astype(float)


def _angles(given: Any, count: int) -> Floats:
    """In arcminutes."""
    each = list(given) if np.ndim(given) else [given] * count
    if len(each) != count:
        raise LildaskError(f"`angle_error` must be one angle, or {count}: one a channel.")
    return np.array([parse_width(own, "angle_error") for own in each])


def _noise_table(given: Any, shape: tuple[int, int], lmax: int) -> Floats:
    ell, values = _table(given, "noise_spectrum", shape[0], lmax)
    if not (values > 0).all():
        raise LildaskError("`noise_spectrum` must be positive at every multipole from 2.")
    # A power law between the rows, as 1/f noise is.
    every = np.log(np.maximum(np.arange(shape[1]), 2))
    return np.exp([np.interp(every, np.log(ell), np.log(own)) for own in values])


def _transfer_table(given: Any, shape: tuple[int, int], lmax: int) -> Floats:
    ell, values = _table(given, "transfer", shape[0], lmax)
    if values.min() < 0 or not 0.01 < values.max(axis=1).min() <= values.max() <= 2:
        raise LildaskError(
            "`transfer` is the share of the sky's power that the filter passes, so it must lie "
            f"between 0 and about 1, but runs from {values.min():g} to {values.max():g}."
        )
    found = [np.interp(np.arange(shape[1]), ell, own) for own in values]
    return np.maximum(found, _LEAST_TRANSFER)


def _table(given: Any, name: str, channels: int, lmax: int) -> tuple[Floats, Floats]:
    """The multipoles from 2, and each channel's values there."""
    form = (
        f"`{name}` must be an array from ℓ = 0, or a text file whose first column is ℓ. It has "
        f"values for all channels alike, or for each of the {channels}: (channel, ℓ) in an array, "
        "and further columns in a file."
    )
    if isinstance(given, str | os.PathLike):
        table = read_numbers(path_of(given))
        ell, *columns = (table.column(position) for position in range(len(table.values)))
        values = np.array(columns)
    else:
        try:
            values = np.atleast_2d(np.asarray(given, dtype=float))
        except (TypeError, ValueError):
            raise LildaskError(form) from None
        ell = np.arange(float(values.shape[-1]))
    if values.ndim != 2 or len(values) not in (1, channels) or not (np.diff(ell) > 0).all():
        raise LildaskError(form)
    ell, values = ell[ell >= 2], values[:, ell >= 2]
    if not np.isfinite(values).all():
        raise LildaskError(f"`{name}` must be finite at every multipole from 2.")
    if not ell.size or ell[-1] < lmax:
        raise LildaskError(f"`{name}` must reach ℓ = {lmax}. Extend it, or lower `lmax`.")
    return ell, np.broadcast_to(values, (channels, ell.size))
