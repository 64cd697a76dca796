"""What each channel's pixels have been through, and so how its noise is correlated.

It is kept in ``attrs["resolution"]`` under the band's name, so it follows `sel` and stores. A
channel with no entry was observed on the maps' own grid, and its noise is white.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask.errors import LildaskError, LildaskWarning
from lildask.physics.bands import Band
from lildask.physics.instruments import knee_shape
from lildask.sphere.beams import stated_window, states_beam
from lildask.sphere.correlation import NoiseSpectrum

KEY = "resolution"
#: Set on each variance and σ map whose noise is correlated, which may be taken from its Dataset.
MARK = "correlated"
#: A fit's record of its channels' noise, which it keeps if they are not all correlated alike.
CHANNEL_VARIANCE = "channel_variance"
_CHANNEL_VARIANCE = schema.Variable(
    ("fitted_channel", "pix"), "K_CMB^2", "noise variance of each band, as it was fitted"
)
#: Set on a map that was fitted to channels of unequal beams, and so has none of its own.
UNEQUAL_BEAMS = "unequal_beams"
# Beams whose b_ℓ never differ by this much are one.
_SAME_BEAM = 1e-3
_NOISE = ("variance", "qu_covariance", "split_variance")


@dataclass(frozen=True)
class History:
    """One channel's entry. Degrading changes none of it: the maps' own nside tells the rest.

    Attributes
    ----------
    observed_nside
        The coarser grid whose pixels were repeated to fill the maps' own.
    lmax
        The channel holds no sky above this multipole.
    knee
        The multipole and slope of its 1/f noise, as they were given.
    spectrum
        How its noise is correlated, or None if it is white.
    """

    observed_nside: int | None = None
    lmax: int | None = None
    knee: tuple[float, float] | None = None
    spectrum: NoiseSpectrum | None = None

    @property
    def is_smoothed(self) -> bool:
        """Whether it has been through `rebeam`."""
        return self.lmax is not None

    def copies(self, nside: int) -> int:
        """How many pixels of `nside` repeat each pixel that was observed."""
        return max(nside // (self.observed_nside or nside), 1) ** 2

    def to_dict(self) -> dict[str, Any]:
        entry = {"observed_nside": self.observed_nside, "lmax": self.lmax}
        noise = {"knee": self.knee and list(self.knee)}
        spectrum = {"spectrum": self.spectrum and self.spectrum.to_dict()}
        return {key: value for key, value in (entry | noise | spectrum).items() if value}

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> "History":
        knee, spectrum = entry.get("knee"), entry.get("spectrum")
        return cls(
            entry.get("observed_nside"),
            entry.get("lmax"),
            (knee[0], knee[1]) if knee else None,
            NoiseSpectrum.from_dict(spectrum) if spectrum else None,
        )


def channel_names(data: xr.Dataset) -> list[str]:
    """The channels of maps, also after `sel` of a single one, or those that a fit used."""
    if "channel" in data.coords:
        return [str(name) for name in np.atleast_1d(data["channel"].values)]
    return [band["name"] for band in data.attrs.get("bands", ())]


def histories_of(data: xr.Dataset) -> list[History]:
    """One for each of `channel_names`."""
    names = channel_names(data)
    if KEY not in data.attrs:
        if any(MARK in array.attrs for array in data.values()):
            warnings.warn(
                "This noise is correlated between pixels, but the attribute that says how has "
                "been left behind, so it is taken as white. Use the whole Dataset with its "
                "attributes, and pick a variable afterwards.",
                LildaskWarning,
                stacklevel=2,
            )
        return [History() for _ in names]
    return [History.from_dict(data.attrs[KEY].get(name, {})) for name in names]


def with_histories(data: xr.Dataset, histories: Sequence[History]) -> xr.Dataset:
    """Record one for each of `channel_names`."""
    entries = zip(channel_names(data), (history.to_dict() for history in histories), strict=True)
    recorded = data.assign_attrs({KEY: {name: entry for name, entry in entries if entry}})
    if not any(history.spectrum for history in histories):
        return recorded
    marked = {
        name: array.assign_attrs({MARK: 1})
        for name, array in data.items()
        if array.attrs.get("role") in ("variance", "covariance", "sigma")
    }
    return recorded.assign(marked)


def observed_at(maps: xr.Dataset, nsides: Sequence[int]) -> xr.Dataset:
    """Record the nside at which each channel was observed.

    A coarser channel must have been upgraded: each child has its parent's signal, and its
    parent's variance times the number of children (Khatri 2015, section 3).
    """
    own = schema.nside_of(maps)
    histories = [
        replace(history, observed_nside=int(nside) if nside < own else None)
        for history, nside in zip(histories_of(maps), nsides, strict=True)
    ]
    return with_histories(maps, histories)


def with_knees(
    maps: xr.Dataset, knees: Sequence[float | None], slopes: Sequence[float | None]
) -> xr.Dataset:
    """Add 1/f noise to maps whose variance is the white level: N_ℓ ∝ 1 + (ℓ / knee)^slope.

    The variances grow, to stay each pixel's whole variance. A knee of 0 records that the noise
    is white, and None records nothing.
    """
    nside, histories, growth = schema.nside_of(maps), histories_of(maps), []
    for k, (knee, slope) in enumerate(zip(knees, slopes, strict=True)):
        excess = 0.0
        if knee is not None:
            if histories[k].spectrum:
                raise LildaskError("A knee can be given only to noise that is still white.")
            histories[k] = replace(histories[k], knee=(float(knee), float(slope or 0)))
        if knee:
            red = knee_shape(knee, slope or 0, 3 * nside - 1) - 1
            red[:2] = 0
            excess = float((2 * np.arange(3 * nside) + 1) @ red) / (12 * nside**2)
            histories[k] = replace(histories[k], spectrum=NoiseSpectrum.of(nside, red, white=1))
        growth.append(1 + excess)
    if max(growth) > 1:
        factor = xr.Variable("channel", np.array(growth, dtype=np.float32))
        old = {name: maps[name].variable for name in _NOISE if name in maps}
        maps = maps.assign({n: v.copy(data=(v * factor).data) for n, v in old.items()})
    return with_histories(maps, histories)


def knees_of(maps: xr.Dataset) -> list[tuple[float, float] | None]:
    """Each channel's knee and slope, or None if none was recorded."""
    return [history.knee for history in histories_of(maps)]


def band_beam(band: Band) -> dict[str, Any]:
    """The attributes that state a channel's beam. There are none if it is not known."""
    if band.window:
        return {"beam_window": list(map(float, band.window))}
    return {} if band.fwhm is None else {"fwhm_arcmin": float(band.fwhm)}


def beam_attrs(data: xr.Dataset) -> dict[str, Any]:
    """The attributes that state the beam of a map made pixel by pixel from the channels of `data`.

    Channels with unequal beams give it none, and `UNEQUAL_BEAMS` then says so.
    """
    bands = [band for band in schema.bands_of(data) if band.name in channel_names(data)]
    nside = data.attrs.get("degraded_from") or schema.nside_of(data)
    stated = [attrs for attrs in map(band_beam, bands) if attrs]
    if not stated:
        return {}
    entries = data.attrs.get(KEY, {})
    cuts = {min(entries.get(band.name, {}).get("lmax", 3 * nside), 3 * nside - 1) for band in bands}
    windows = np.array([stated_window(attrs, 3 * nside - 1) for attrs in stated])
    is_alike = len(stated) == len(bands) and np.ptp(windows, axis=0).max() < _SAME_BEAM
    if is_alike and (min(cuts) == 3 * nside - 1 or windows[0, min(cuts)] < _SAME_BEAM):
        return stated[0]
    if is_alike and len(cuts) == 1:
        return stated[0] | {"taper_ell": [min(cuts), min(cuts) + 1]}
    return {UNEQUAL_BEAMS: 1}


def amplitude_names(fit: xr.Dataset) -> list[str]:
    """The variables of `fit` that are maps of the sky: its components, and their halves."""
    endings = ("", "_half_sum", "_half_difference")
    names = (c.name + ending for c in schema.model_of(fit).components for ending in endings)
    return [name for name in names if name in fit]


def with_beam(fit: xr.Dataset) -> xr.Dataset:
    """A `fit` whose amplitudes state their beam. Those that state one already are left alone."""
    if not {"model", "bands"} <= fit.attrs.keys():
        return fit
    silent = [name for name in amplitude_names(fit) if not states_beam(fit[name].attrs)]
    attrs = beam_attrs(fit) if silent else {}
    return fit.assign({name: fit[name].assign_attrs(attrs) for name in silent})


def with_noise_of(fit: xr.Dataset, maps: xr.Dataset) -> xr.Dataset:
    """A per-pixel `fit`, with its beam and what `degrade` must know of the noise in its `maps`."""
    names = channel_names(fit)
    known = dict(zip(channel_names(maps), histories_of(maps), strict=True))
    fit = with_beam(with_histories(fit, [known[name] for name in names]))
    if len({known[name].spectrum for name in names}) == 1:
        return fit
    variance = maps["variance"].sel(channel=names).transpose(..., "channel", "pix")
    if "stokes" in variance.dims:
        variance = (variance.isel(stokes=0) + variance.isel(stokes=1)) / 2
    chunks = (len(names), fit["chi2"].chunks[-1]) if fit["chi2"].chunks else -1
    # A step of its own, or dask would fuse away what the fit reads too.
    own = variance.chunk().data.rechunk(chunks).map_blocks(np.asarray, token="channel-variance")
    return fit.assign({CHANNEL_VARIANCE: _CHANNEL_VARIANCE.wrap(own)})
