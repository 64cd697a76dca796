"""Angular power spectra, with the mask undone by MASTER (Hivon et al. 2002)."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lildask import schema
from lildask._typing import Angle, Array, Floats, MapLike, MaskLike
from lildask.analysis.compare import common_units
from lildask.compute import blocks, workers
from lildask.errors import LildaskError, warn_from_task
from lildask.inputs.masks import mask_weights
from lildask.inputs.plausibility import warn_of_filler
from lildask.inputs.single_maps import as_map, at_nside
from lildask.inputs.tables import as_window
from lildask.physics.units import parse_width
from lildask.sphere import bandpower_errors, beams, pseudo_cl
from lildask.sphere.bandpower_errors import Pseudo
from lildask.sphere.coupling import Weighting
from lildask.sphere.pseudo_cl import Bins, Estimator

#: A Gaussian's FWHM, or b_ℓ from ℓ = 0.
BeamLike: TypeAlias = Angle | ArrayLike
_NEEDS_Q_AND_U = "`purify` keeps E out of B, so it needs Q and U."
# By default a spectrum ends where its beam falls below this. No table may leave the range.
_FADED, _BEAM_RANGE = 1e-5, (1e-15, 2.0)
# A leak of E into purified B draws a warning from this share of a bin's σ.
_NOTABLE_LEAK = 0.3
# A Gaussian is fitted where the measured beam is above this.
_FLOOR = 0.2
# A width counts as measured if it is this many σ from none, and takes this much off the last ℓ.
_SIGNIFICANCE, _LEAST_FALL = 5.0, 0.05


def power_spectrum(
    first: MapLike | xr.Dataset,
    second: MapLike | xr.Dataset | None = None,
    *,
    component: str = "cmb",
    mask: MaskLike | None = None,
    beam: BeamLike | tuple[BeamLike | None, BeamLike | None] | None = None,
    pixel_window: bool = False,
    lmax: int | None = None,
    bin_width: int = 10,
    bin_weights: Literal["dl", "flat"] = "dl",
    purify: bool = False,
    unit: str | None = None,
) -> xr.Dataset:
    """The auto spectrum of `first`, or its cross spectrum with `second`, lazily.

    Each is a fit, a truth, a store, a FITS map or a NESTED array. Q and U, as from a polarized fit
    or an array of shape (2, pix), give EE, BB and EB. Two such maps also give BE, whose B is the
    first map's. A scalar map with Q and U gives TE and TB. Missing pixels are masked, and a scalar
    map loses its monopole and dipole. An auto spectrum includes the noise.

    Parameters
    ----------
    mask
        Weights from 0 to 1; see `apodize`.
    beam
        The maps' beam, to divide out, or a pair with one for each map: a Gaussian's FWHM such as
        ``"5 arcmin"``, or b_ℓ from ℓ = 0, also in the four columns of healpy's polarized beams.
        The default is the one that each map states, and otherwise none. ``"0 arcmin"`` leaves
        a stated beam in.
    pixel_window
        Divide out the pixel window too. That is right for maps whose pixels are averages, and
        wrong for those sampled at pixel centres, as simulated skies are.
    lmax
        The default is 2 nside, above which HEALPix transforms lose accuracy, or less if the beam
        ends or falls below 10⁻⁵ before that.
    bin_width
        Multipoles in a bin, from ℓ = 2. With 1 the coupling matrix is inverted as it stands.
    bin_weights
        ``"dl"`` takes ℓ(ℓ+1)C_ℓ as level within a bin. ``"flat"`` takes C_ℓ as level and keeps
        only whole bins, as NaMaster does.
    purify
        Keep E out of B. The mask must rise smoothly from zero, and the maps should go on for six
        pixels beyond it. Of a source with I, Q and U, this takes Q and U; without it, pass
        ``open_map(source, stokes="QU")``.
    unit
        For a FITS file that states none.

    Returns
    -------
    xarray.Dataset
        Along ``ell``, the bins' centres, and for Q and U along ``spectrum``: ``cl``, ``dl``
        (ℓ(ℓ+1)C_ℓ/2π), and their errors ``cl_sigma`` and ``dl_sigma``. ``covariance`` is that of
        ``cl`` with itself at ``other_spectrum`` and ``other_ell``. The mean ``cl`` is the sum of
        ``window`` times the sky's C_ℓ over ``multipole``, and over ``true_spectrum`` for Q and U.
        ``transfer`` is the b_ℓ that was divided out, with any pixel window. ``sky_fraction`` is
        the mean of the squared weights.

    Warns
    -----
    LildaskWarning
        When it is computed, if E leaks into purified B for want of sky just outside the mask.
    """
    sources = [given for given in (first, second) if given is not None]
    maps = _operands(sources, component, unit, purify)
    chosen = _beams(beam, maps)
    if maps[0].ndim > maps[-1].ndim:
        maps, chosen = maps[::-1], chosen[::-1]
    if maps[0].ndim < maps[-1].ndim:
        names: Sequence[str] = pseudo_cl.MIXED
    elif maps[0].ndim == 1:
        names = pseudo_cl.SCALAR
    else:
        names = pseudo_cl.POLARIZED_PAIR if len(maps) == 2 else pseudo_cl.POLARIZED
    maps, bins = _on_one_grid(maps, chosen, lmax, bin_width, bin_weights)
    steps = _Steps.under(mask, maps, names, bins, pixel_window, purify)
    window, described = _divided_out(chosen, bins)
    pseudo = steps.cross(0, 0), steps.cross(-1, -1), steps.cross(0, -1)
    found = steps.spectrum(pseudo, window * steps.pixels, "power spectrum", checks_leak=True)
    result = steps.dataset({"cl": found}, window * steps.pixels, described)
    pair = [component] * 2 if len(maps) == 1 else [f"{component}_1", f"{component}_2"]
    return blocks.as_results(result.assign_attrs(tracers=pair))


def fit_spectra(
    fit: xr.Dataset,
    *,
    truth: MapLike | xr.Dataset | None = None,
    component: str = "cmb",
    mask: MaskLike | None = None,
    beam: BeamLike | None = None,
    pixel_window: bool = False,
    lmax: int | None = None,
    bin_width: int = 10,
    bin_weights: Literal["dl", "flat"] = "dl",
    purify: bool = False,
) -> xr.Dataset:
    """The spectra of section 4.1 of Khatri (2015), lazily, from a fit of maps with two halves.

    ``cl`` is the halves' cross spectrum, which has no noise bias, and ``noise`` the spectrum of
    their half-difference. Each has a ``_sigma``. EB is the mean of the halves' EB and BE. The
    options are those of `power_spectrum`.

    With a `truth`, the fit's own beam is measured, as its cross spectrum with the truth over the
    truth's spectrum: ``beam``, and ``fwhm``, the nearest Gaussian in arcminutes. Unless `beam` is
    given or the fit states one, that Gaussian is divided out. ``fwhm`` is NaN, and nothing is
    divided out, where these multipoles and this noise cannot tell it from none. ``true`` is the
    truth's spectrum, and ``residual`` that of the foregrounds left in: the cross spectrum of the
    halves, each less the beamed truth.
    """
    if f"{component}_half_sum" not in getattr(fit, "data_vars", ()):
        raise LildaskError(
            f"This fit has no halves of {component}. Use power_spectrum for one map."
        )
    maps = [as_map(fit, f"{component}_half_{part}") for part in ("sum", "difference")]
    maps += [] if truth is None else _operands([truth], component, None, purify=False)
    if len({array.ndim for array in maps}) > 1:
        raise LildaskError("One map is of Q and U, and the other of intensity. Give two of a kind.")
    if purify and maps[0].ndim == 1:
        raise LildaskError(f"{_NEEDS_Q_AND_U} This map is a scalar.")
    chosen = _beams(beam, maps[:1])
    maps, bins = _on_one_grid(maps, chosen, lmax, bin_width, bin_weights)
    names = pseudo_cl.SCALAR if maps[0].ndim == 1 else pseudo_cl.POLARIZED
    steps = _Steps.under(mask, maps, names, bins, pixel_window, purify)
    total, noise = steps.cross(0, 0), steps.cross(1, 1)
    window: Any
    (window, described), extra, measured = _divided_out(chosen, bins), {}, {}
    if truth is not None:
        own = _Beam.of(None, maps[2]).window(bins.reach)
        true, cross = steps.cross(2, 2), steps.cross(0, 2)
        given: tuple[Any, ...] = steps.estimator, total, cross, true, own / steps.pixels
        ratio = _step("measure-beam", _measured_beam, *given[2:], shape=(bins.reach + 1,))
        measured = {
            "beam": _variable(("ell",), steps.binned(ratio), "measured beam b_ℓ"),
            "fwhm": _variable(
                (), _step("fit-beam", _fwhm, *given), "FWHM of the measured beam", "arcmin"
            ),
        }
        if described == "none":
            given = measured["fwhm"].data, bins.reach, 2 * (maps[0].ndim - 1)
            window, described = _step("make-beam", _gaussian, *given, shape=own.shape), "measured"
        transfer = window * steps.pixels / np.maximum(own, _BEAM_RANGE[0])
        left = total - (cross + steps.cross(2, 0)) * transfer + true * transfer**2
        extra = {
            "true": steps.spectrum((true, true, true), own, "spectrum of the truth"),
            "residual": steps.spectrum(
                _halves(left, noise), window * steps.pixels, "spectrum of the residual foregrounds"
            ),
        }
    window = window * steps.pixels
    halves, meaning = _halves(total, noise), "cross spectrum of the halves"
    spectra = {
        "cl": steps.spectrum(halves, window, meaning, checks_leak=True),
        "noise": steps.spectrum((noise,) * 3, window, "spectrum of the half-difference"),
    }
    result = steps.dataset(spectra | extra, window, described).assign_attrs(tracers=[component] * 2)
    return blocks.as_results(result.assign(measured))


def _operands(
    sources: list[Any], component: str, unit: str | None, purify: bool
) -> list[xr.DataArray]:
    maps, reason = [as_map(source, component, unit=unit) for source in sources], ""
    for position, source in enumerate(sources):
        if purify and maps[position].ndim == 1:
            try:
                maps[position] = as_map(source, component, unit=unit, stokes="QU")
            except LildaskError as error:
                reason = str(error)
    if purify and all(array.ndim == 1 for array in maps):
        raise LildaskError(f"{_NEEDS_Q_AND_U} {reason}")
    return maps


def _halves(total: Any, noise: Any) -> tuple[Any, Any, Any]:
    """Each half's own spectrum and their cross spectrum, from their half-sum and -difference."""
    each = total + noise
    return each, each, total - noise


class _Beam(NamedTuple):
    """The beam of one map: attributes that state it, or a `table` that the user gave."""

    name: str
    attrs: dict[str, Any]
    spin: int
    table: Floats | None = None

    @classmethod
    def of(cls, given: Any, array: xr.DataArray) -> "_Beam":
        spin = 2 * (array.ndim - 1)
        if given is None:
            attrs = {key: array.attrs[key] for key in beams.BEAM_ATTRS if key in array.attrs}
            return cls(beams.beam_name(attrs), attrs, spin)
        if isinstance(given, os.PathLike) or np.ndim(given) > 1:
            given = as_window(given, polarized=spin > 0)
        if not np.ndim(given):
            return cls(str(given), {"fwhm_arcmin": parse_width(given, "beam")}, spin)
        return cls("tabulated", {}, spin, np.asarray(given, dtype=float))

    def window(self, lmax: int) -> Floats:
        if self.table is None:
            return beams.stated_window(self.attrs, lmax, self.spin)
        return self.table[np.minimum(np.arange(lmax + 1), self.table.size - 1)]

    def end(self, lmax: int) -> int:
        """The last multipole up to `lmax` that is worth having."""
        faded = np.flatnonzero(beams.stated_window(self.attrs, lmax, self.spin)[3:] < _FADED) + 2
        return int(min([lmax, *faded[:1], *self.attrs.get("taper_ell", ())]))

    def check(self, lmax: int) -> None:
        if self.table is not None and self.table.size <= lmax:
            raise LildaskError(f"`beam` must be a width with its unit, or b_ℓ up to ℓ = {lmax}.")
        window, (low, high) = self.window(lmax), _BEAM_RANGE
        if (bad := np.flatnonzero(~((window > low) & (window <= high))[2:]) + 2).size:
            raise LildaskError(
                f"This map holds nothing from ℓ = {bad[0]}, or its beam is wrong: b_ℓ is "
                f"{window[bad[0]]:.3g} there. Set `lmax` below that, or check `beam`."
            )


def _beams(beam: Any, maps: list[xr.DataArray]) -> list[_Beam]:
    """One for each map. No table is as short as a pair."""
    is_sized = isinstance(beam, list | tuple) or np.ndim(beam) > 0
    if not is_sized or len(beam) != 2:
        return [_Beam.of(beam, array) for array in maps]
    if len(maps) == 1:
        raise LildaskError("`beam` holds two beams, and there is one map. Give one.")
    return [_Beam.of(given, array) for given, array in zip(beam, maps, strict=True)]


def _divided_out(chosen: list[_Beam], bins: Bins) -> tuple[Floats, str]:
    """The geometric mean of the maps' beams, and its name."""
    for beam in chosen:
        beam.check(bins.lmax)
    first, second = (np.nan_to_num(beam.window(bins.reach)) for beam in (chosen[0], chosen[-1]))
    return np.sqrt(np.abs(first * second)), " and ".join(dict.fromkeys(b.name for b in chosen))


def _on_one_grid(
    maps: list[xr.DataArray], chosen: list[_Beam], lmax: int | None, width: int, weights: str
) -> tuple[list[xr.DataArray], Bins]:
    common_units(*maps)
    nside = min(map(schema.nside_of, maps))
    frame = schema.derived_attrs("spectrum", nside, *maps)["frame"]
    if lmax is None:
        lmax = min(beam.end(2 * nside) for beam in chosen)
    bins = Bins(nside, lmax, width, weights)
    return [at_nside(array, nside).assign_attrs(frame=frame) for array in maps], bins


class _Spectrum(NamedTuple):
    """Lazy arrays, with axes of spectra even for a scalar."""

    cl: Any
    sigma: Any
    covariance: Any
    meaning: str


@dataclass(frozen=True)
class _Steps:
    """The lazy steps that the spectra of some maps under one mask share."""

    maps: list[xr.DataArray]
    weights: Any  # under which all the maps have data
    names: tuple[str, ...]
    bins: Bins
    pixels: Floats  # the pixel window that is divided out
    purify: bool
    sources: list[str]

    @classmethod
    def under(
        cls,
        mask: Any,
        maps: list[xr.DataArray],
        names: Sequence[str],
        bins: Bins,
        pixel_window: bool,
        purify: bool,
    ) -> "_Steps":
        masks = [] if mask is None else [as_map(mask, "mask")]
        given = mask_weights(masks[0] if masks else None, maps[0])
        data = (array.data.rechunk({array.ndim - 1: given.chunks[0]}) for array in maps)
        weights = blocks.per_chunk("mask-missing", _without_missing, given, *data)
        pixels = np.ones(bins.reach + 1)
        if pixel_window:
            pixels = beams.pixel_window(bins.nside, bins.reach)
        sources = schema.derived_attrs("spectrum", bins.nside, *maps, *masks)["sources"]
        return cls(maps, weights, tuple(names), bins, pixels, bool(purify), sources)

    @cached_property
    def weighting(self) -> Any:
        given = self.weights, self.bins.reach, self.purify
        return _step("prepare-mask", _weighting, *given, dtype=object)

    @cached_property
    def estimator(self) -> Any:
        given = self.weighting, self.bins, self.names, self.purify
        return _step("couple-modes", _estimator, *given, dtype=object)

    def _alm(self, array: xr.DataArray) -> Any:
        # A fit's foregrounds are rightly zero in places.
        label = None if "role" in array.attrs else array.attrs.get("long_name", "A map")
        shape = array.ndim, (self.bins.reach + 1) * (self.bins.reach + 2) // 2
        given = self.weighting, array.data, label
        with workers.whole_maps("A spectrum", 25 * array.size):
            return _step("transform-map", _transformed, *given, shape=shape, dtype=np.complex64)

    @cached_property
    def _alms(self) -> list[Any]:
        return [self._alm(array) for array in self.maps]

    def cross(self, first: int, second: int) -> Any:
        """The masked spectra of the maps at two positions."""
        alms = self._alms[first], self._alms[second]
        shape = (*map(len, alms), self.bins.reach + 1)
        return _step("cross-spectrum", pseudo_cl.pseudo_spectra, *alms, shape=shape)

    def binned(self, window: Any) -> Any:
        return _step("bin-beam", Bins.mean, self.bins, window, shape=(self.bins.count,))

    def spectrum(
        self, pseudo: tuple[Any, Any, Any], beam: Any, meaning: str, *, checks_leak: bool = False
    ) -> _Spectrum:
        """From the masked spectra of each of two maps, and their cross spectra."""
        shape, estimator = (len(self.names), self.bins.count), self.estimator
        cl = _step("undo-mask", Estimator.bandpowers, estimator, pseudo[2], beam, shape=shape)
        leaking = self.weighting if self.names != pseudo_cl.SCALAR and not self.purify else None
        covariance = _step(
            "find-errors", _covariance, estimator, leaking, beam, *pseudo, shape=(*shape, *shape)
        )
        sigma = _step("find-sigma", _sigma, covariance, shape=shape)
        if checks_leak and self.purify and "BB" in self.names:
            values = (array.data for array in self.maps[:2])
            unseen = _step("find-unseen", _unseen, self.weighting, *values, dtype=object)
            given = cl, sigma, self.weighting, estimator, pseudo[2], beam, unseen
            cl = _step("check-leak", _checked_for_leak, *given, shape=shape)
        return _Spectrum(cl, sigma, covariance, meaning)

    def dataset(self, spectra: dict[str, _Spectrum], beam: Any, described: str) -> xr.Dataset:
        bins, dims, main = self.bins, ("spectrum", "ell"), spectra["cl"]
        unit = f"({common_units(*self.maps)})".replace("(K_CMB)", "K_CMB")
        dl = _Spectrum(main.cl * bins.to_dl, main.sigma * bins.to_dl, None, "ℓ(ℓ+1)C_ℓ/2π")
        variables = {}
        for name, found in (spectra | {"dl": dl}).items():
            variables[name] = _variable(dims, found.cl, found.meaning, f"{unit}^2")
            meaning = f"standard deviation of the {found.meaning}"
            variables[f"{name}_sigma"] = _variable(dims, found.sigma, meaning, f"{unit}^2")
        variables["covariance"] = _variable(
            (*dims, "other_spectrum", "other_ell"),
            main.covariance,
            f"covariance of the {main.meaning}",
            f"{unit}^4",
        )
        shape = (*main.cl.shape, len(self.names), bins.reach + 1)
        windows = _step("find-windows", _windows, self.estimator, beam, shape=shape)
        variables["window"] = _variable(
            (*dims, "true_spectrum", "multipole"), windows, "bandpower window"
        )
        variables["transfer"] = _variable(("ell",), self.binned(beam), "b_ℓ that was divided out")
        share = _step("sky-fraction", _sky_fraction, self.estimator)
        variables["sky_fraction"] = _variable((), share, "mean squared weight")
        coords: dict[str, Any] = {
            "ell": (bins.low + bins.high) / 2,
            "other_ell": (bins.low + bins.high) / 2,
            "ell_min": ("ell", bins.low),
            "ell_max": ("ell", bins.high),
            "multipole": np.arange(bins.reach + 1),
        }
        kinds = ("spectrum", "other_spectrum", "true_spectrum")
        for dim in kinds:
            coords[dim] = schema.labels(dim, self.names, dim.replace("_", " "))
        attrs = {
            "kind": "spectrum",
            "beam": described,
            "pixel_window": bool(self.pixels[-1] < 1),
            "nside": bins.nside,
            "bin_weights": bins.weights,
            "purify": self.purify,
            "sources": self.sources,
        }
        result = xr.Dataset(variables, coords=coords, attrs=attrs)
        return result.squeeze(kinds, drop=True) if self.names == pseudo_cl.SCALAR else result


def _step(
    name: str, function: Any, *arguments: Any, shape: tuple[int, ...] = (), dtype: Any = float
) -> Any:
    return blocks.in_one_task(name, function, *arguments, shape=shape, dtype=dtype)


def _variable(dims: tuple[str, ...], data: Any, meaning: str, units: str = "1") -> xr.Variable:
    return xr.Variable(dims, data, {"units": units, "long_name": meaning})


def _without_missing(weights: Array, *maps: Array) -> Array:
    known = np.isfinite(np.vstack(maps)).all(axis=0)
    return weights if known.all() else weights * known


def _weighting(weights: Array, lmax: int, purify: bool) -> Weighting:
    return Weighting(weights, lmax, purify=purify)


def _transformed(weighting: Weighting, values: Array, label: str | None) -> Array:
    if label:
        warn_of_filler(values, weighting.weights, label)
    return weighting.transform(values)


def _estimator(weighting: Weighting, bins: Bins, names: tuple[str, ...], purify: bool) -> Estimator:
    return pseudo_cl.estimator_for(weighting.weights, bins, names, purify)


def _sky_fraction(estimator: Estimator) -> Floats:
    return np.array(estimator.sky_fraction)


def _windows(estimator: Estimator, beam: Floats) -> Floats:
    return estimator.master.with_beam(beam).windows


def _covariance(
    estimator: Estimator, leaking: Weighting | None, beam: Floats, *pseudo: Floats
) -> Floats:
    weights = None if leaking is None else leaking.weights
    return bandpower_errors.covariance(estimator, Pseudo(*pseudo), beam, weights)


def _sigma(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.einsum("sbsb->sb", covariance), 0))


def _unseen(weighting: Weighting, *maps: Array) -> Array:
    """The pixels just outside the mask where a map of Q and U is missing, or was set to zero."""
    outside = np.flatnonzero(weighting.outside)
    has_sky = [np.abs(values[:, outside]).sum(axis=0) > 0 for values in maps]
    return outside[~np.all(has_sky, axis=0)]


def _checked_for_leak(
    cl: Floats,
    sigma: Floats,
    weighting: Weighting,
    estimator: Estimator,
    cross: Floats,
    beam: Floats,
    unseen: Array,
) -> Floats:
    if not unseen.size:
        return cl
    leak = bandpower_errors.purified_leak(weighting, estimator, cross[0, 0], beam, unseen)
    error, bins = sigma[estimator.spectra.index("BB")], estimator.bins
    if (leaky := np.flatnonzero(leak > _NOTABLE_LEAK * error)).size:
        warn_from_task(
            "The maps are missing or zero just outside the mask, where purifying needs the sky. "
            f"E therefore leaks into BB up to ℓ = {bins.high[leaky[-1]]}: about "
            f"{leak[leaky[0]]:.1e} in the bin from ℓ = {bins.low[leaky[0]]}, whose σ is "
            f"{error[leaky[0]]:.1e}. Give maps that were not masked, draw the mask a few pixels "
            "inside their edge, or leave out those bins."
        )
    return cl


def _measured_beam(cross: Floats, true: Floats, own: Floats) -> Floats:
    """A fit's b_ℓ, from its masked cross spectrum with the truth, and the truth's own spectrum.

    `own` is the truth's beam. EE serves for Q and U.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return cross[0, 0] / true[0, 0] * own


def _fwhm(estimator: Estimator, total: Floats, cross: Floats, true: Floats, own: Floats) -> Floats:
    """Of the Gaussian that is nearest to `_measured_beam`, or NaN if it may be no beam."""
    measured = _measured_beam(cross, true, own)
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter = np.abs(total[0, 0] / true[0, 0] * own**2 - measured**2) / estimator.sky_fraction
    return np.array(_gaussian_fwhm(measured[: estimator.bins.lmax + 1], scatter, 2 * len(true) - 2))


def _gaussian(fwhm: Floats, lmax: int, spin: int) -> Floats:
    return beams.gaussian_window(float(np.nan_to_num(fwhm)), lmax, spin)


def _gaussian_fwhm(measured: Floats, scatter: Floats, spin: int) -> float:
    """Least squares in ln b_ℓ, weighted by each ℓ's modes. `scatter` is one mode's variance."""
    ell = np.arange(len(measured))
    faded = np.flatnonzero((ell > 2) & ~(measured > _FLOOR))
    used = slice(2, faded[0] if faded.size else len(measured))
    x, modes, beam = (ell * (ell + 1.0) - spin**2)[used], (2 * ell + 1)[used], measured[used]
    if not (beam > 0).all():
        return np.nan
    share = -2 * modes * beam**2 * x / np.sum(modes * beam**2 * x**2)
    variance = share @ np.log(beam)
    error = np.sqrt(share**2 @ (scatter[used] / (modes * beam**2)))
    if not (variance > _SIGNIFICANCE * error and variance * x[-1] / 2 > _LEAST_FALL):
        return np.nan
    return float(np.degrees(np.sqrt(variance)) * 60 * beams.FWHM_PER_SIGMA)
