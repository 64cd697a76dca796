"""Maps, a fit or one map at another beam: one that the user names, or that of another map."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
import xarray as xr

from lildask import schema
from lildask._typing import Angle, Array, Floats, MapLike
from lildask.compute import blocks, workers
from lildask.errors import LildaskError
from lildask.inputs.single_maps import as_it_is
from lildask.physics.units import parse_width
from lildask.resolution import rebeam as rebeaming
from lildask.resolution.responses import noise_shape
from lildask.schema import noise
from lildask.schema.multiscale import BAND_VARIANCE
from lildask.schema.noise import UNEQUAL_BEAMS, History
from lildask.schema.patches import shared_indices
from lildask.sphere.beams import BEAM_ATTRS, beam_name, convolve, stated_window, states_beam
from lildask.sphere.correlation import NoiseSpectrum
from lildask.sphere.filter_variance import Filter

#: A difference in b_ℓ that is not worth a transform.
_NEGLIGIBLE = 1e-4
#: Beyond this factor, undoing a beam would bring up the errors of the transforms.
_MOST_SHARPENING = 30.0


@overload
def rebeam(  # type: ignore[overload-overlap]
    maps: xr.Dataset,
    *,
    fwhm: Angle | None = None,
    channels: str | Sequence[str] | None = None,
    lmax: int | Mapping[str, int] | None = None,
    preset: Literal["paper"] | None = None,
    from_fwhm: Angle | None = None,
) -> xr.Dataset: ...
@overload
def rebeam(
    maps: MapLike, *, fwhm: Angle, lmax: int | None = None, from_fwhm: Angle | None = None
) -> xr.DataArray: ...
def rebeam(
    maps: xr.Dataset | MapLike,
    *,
    fwhm: Angle | None = None,
    channels: str | Sequence[str] | None = None,
    lmax: int | Mapping[str, int] | None = None,
    preset: Literal["paper"] | None = None,
    from_fwhm: Angle | None = None,
) -> xr.Dataset | xr.DataArray:
    """Smooth or sharpen to a Gaussian beam, lazily, with one task for each whole map.

    Missing pixels stay missing, and the result states its new beam.

    The variances of channels follow, and the result records how its noise is now correlated, for
    `degrade`, `fit` and a later `rebeam`. If two halves show another level of noise than the
    variances claim, that level is taken. A channel that was upgraded from a coarser nside loses
    the windows of those pixels, so that all channels respond to the sky alike.

    Of a fit only the components are kept, with their halves. Their σ follows if it is that of a
    per-pixel fit whose channels' noise is correlated alike, and is dropped otherwise.

    Parameters
    ----------
    maps
        Maps with channels, a fit, or one map as an array or a FITS file.
    fwhm
        The new beam, such as ``"5 arcmin"``.
    channels
        One name or several, whole or the part after the slash. The default is all.
    lmax
        Cut all power above this multipole: one number, or one for each of some channels.
    preset
        ``"paper"``: HFI to 5′, 100 and 143 GHz cut at ℓ = 2800, and LFI left alone.
    from_fwhm
        The present beam of a fit or a map that states none.

    Warns
    -----
    LildaskWarning
        When it is computed, if the halves change a variance by more than 5%.
    """
    if isinstance(maps, xr.Dataset) and maps.attrs.get("kind") != "fit":
        if from_fwhm is not None:
            raise LildaskError("Each channel states its own beam, so leave out `from_fwhm`.")
        return rebeaming.rebeam(maps, fwhm=fwhm, channels=channels, lmax=lmax, preset=preset)
    if channels is not None or preset is not None:
        raise LildaskError("`channels` and `preset` are for maps with channels. Give `fwhm` alone.")
    if fwhm is None:
        raise LildaskError('Give the new beam, like fwhm="5 arcmin".')
    target, cut = parse_width(fwhm, "fwhm"), rebeaming.checked_cut(lmax)
    present = None if from_fwhm is None else parse_width(from_fwhm, "from_fwhm")
    if isinstance(maps, xr.Dataset):
        return _rebeamed_fit(maps, present, target, cut)
    if getattr(maps, "attrs", {}).get("role") in ("sigma", "variance", "covariance"):
        raise LildaskError("An error is not smoothed as a sky is. Rebeam its whole Dataset.")
    array = as_it_is(maps)
    filter, attrs = _filter(array, present, target, cut, History())
    values = array.data if filter is None else rebeaming.filtered_map(filter, array.data)[0]
    return xr.DataArray(values, array.coords, array.dims, attrs=attrs).rename(array.name)


def _filter(
    array: xr.DataArray, present: float | None, target: float, cut: int | None, history: History
) -> tuple[Filter | None, dict[str, Any]]:
    """What takes one map to the new beam, if anything must, and the attributes that it then has."""
    old, name = dict(array.attrs), str(array.name or "this map")
    if present is not None and not states_beam(old):
        old["fwhm_arcmin"] = present
    if not states_beam(old):
        cause = "its channels' beams are unequal" if UNEQUAL_BEAMS in old else "it states none"
        raise LildaskError(
            f"The beam of {name} is not known: {cause}. Give it as `from_fwhm` (--from-fwhm). "
            'With "0 arcmin" the map is simply smoothed by `fwhm`.'
        )
    if present is not None and not rebeaming.is_at_beam(old, present):
        raise LildaskError(
            f"The beam of {name} is stated ({beam_name(old)}), so leave out `from_fwhm`."
        )
    nside, spin = schema.nside_of(array), 2 * (array.ndim - 1)
    attrs = {key: value for key, value in old.items() if key not in ("beam_window", UNEQUAL_BEAMS)}
    attrs["fwhm_arcmin"] = target
    start, end = old.get("taper_ell", (3 * nside - 1, 3 * nside))
    lmax = min(int(np.ceil(end)), 3 * nside) - 1
    if cut is not None and cut < lmax:
        lmax = min(cut, int(start))
        attrs["taper_ell"] = [lmax, lmax + 1]
    elif rebeaming.is_at_beam(old, target):
        return None, attrs
    window = rebeaming.change_of_beam(name, old, target, np.ones(lmax + 1), spin)
    return Filter(window, noise_shape(history, nside, len(window) - 1), nside, spin), attrs


def _rebeamed_fit(
    fit: xr.Dataset, present: float | None, target: float, cut: int | None
) -> xr.Dataset:
    fit = schema.chunk_by_patch(fit.transpose(..., "pix"))
    if not (names := noise.amplitude_names(fit)):
        raise LildaskError("This fit holds no map of a component, so there is nothing to rebeam.")
    histories = noise.histories_of(fit)
    spectra = {history.spectrum for history in histories}
    # Any other σ is correlated between pixels in ways that no one spectrum describes.
    is_plain = len(spectra) == 1 and not shared_indices(fit)
    history = History(spectrum=spectra.pop() if is_plain else None)
    result, new = fit[names].copy(), None
    for name in names:
        filter, attrs = _filter(fit[name], present, target, cut, history)
        error = name.replace("_half_sum", "_half").replace("_half_difference", "_half") + "_sigma"
        has_sigma = is_plain and error in fit and BAND_VARIANCE not in fit[error].attrs
        values, sigma = fit[name].data, fit[error].data if has_sigma else None
        if filter is not None:
            values, sigma = rebeaming.filtered_map(filter, values, sigma)
            new = NoiseSpectrum.of(filter.nside, filter.shape * filter.window**2)
        result[name] = xr.Variable(fit[name].dims, values, attrs)
        if has_sigma:
            result[error] = fit[error].variable.copy(data=sigma)
    if new is not None:
        result = noise.with_histories(result, [replace(each, spectrum=new) for each in histories])
    return blocks.as_results(result)


def at_beam_of(array: xr.DataArray, other: xr.DataArray, *, sharpen: bool = False) -> xr.DataArray:
    """`array` with the beam of `other` wherever that is the wider, if both state theirs.

    With `sharpen`, which is for a map without noise, also where it is the narrower.
    """
    if not (states_beam(array.attrs) and states_beam(other.attrs)):
        return array
    lmax, spin = 3 * schema.nside_of(array) - 1, 2 * (array.ndim - 1)
    own, target = (stated_window(each.attrs, lmax, spin) for each in (array, other))
    if sharpen and (target > _MOST_SHARPENING * own + _NEGLIGIBLE).any():
        raise LildaskError(
            f"The truth has a beam ({beam_name(array.attrs)}), and lacks scales that the fit "
            f"keeps at its own ({beam_name(other.attrs)}). Fit with a wider `fwhm`."
        )
    target = np.minimum(target, own * (_MOST_SHARPENING if sharpen else 1))
    if np.abs(target - own).max() < _NEGLIGIBLE:
        return array
    ratio = np.divide(target, own, out=np.zeros_like(own), where=target > _NEGLIGIBLE**2)
    with workers.whole_maps("Smoothing", 25 * array.size):
        whole = blocks.in_one_task(
            "match-beam", _smoothed, array.data, ratio, shape=array.shape, dtype=np.float32
        )
    # It states no beam, so that it is not smoothed again.
    attrs = {key: value for key, value in array.attrs.items() if key not in BEAM_ATTRS}
    values = blocks.split(whole, array.data.chunksize[-1])
    return xr.DataArray(values, array.coords, array.dims, array.name, attrs)


def _smoothed(values: Array, window: Floats) -> Array:
    return convolve(np.atleast_2d(values), window).reshape(values.shape).astype(np.float32)
