"""Angular power spectra, with the mask undone by MASTER (Hivon et al. 2002)."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed
from numpy.typing import ArrayLike

from lildask.analysis.spectra.measured_beam import measure_beam
from lildask.analysis.spectra.plan import NEEDS_Q_AND_U, Plan, plan_spectra
from lildask.compute import blocks
from lildask.errors import LildaskError
from lildask.inputs.single_maps import MapLike, as_map


def power_spectrum(
    first: MapLike,
    second: MapLike | None = None,
    *,
    component: str = "cmb",
    mask: MapLike | None = None,
    beam: str | ArrayLike | None = None,
    pixel_window: bool = False,
    lmax: int | None = None,
    bin_width: int = 10,
    bin_weights: str = "dl",
    purify: bool = False,
    unit: str | None = None,
) -> xr.Dataset:
    """The auto spectrum of `first`, or its cross spectrum with `second`, lazily.

    Each is a fit, a truth, a store, a FITS map or a NESTED array. Q and U, as from a polarized fit
    or an array of shape (2, pix), give EE, BB and EB. Missing pixels are masked, and a scalar map
    loses its monopole and dipole. An auto spectrum includes the noise.

    Parameters
    ----------
    mask
        Weights from 0 to 1; see `apodize`.
    beam
        The maps' beam, to divide out: a Gaussian's FWHM such as ``"5 arcmin"``, or b_ℓ from ℓ = 0.
        The default is the one that a multiscale fit states, and otherwise none.
    pixel_window
        Divide out the pixel window too. That is right for maps whose pixels are averages, and
        wrong for those sampled at pixel centres, as simulated skies are.
    lmax
        The default is 2 nside. HEALPix transforms lose accuracy above that.
    bin_width
        Multipoles in a bin, from ℓ = 2. With 1 the coupling matrix is inverted as it stands.
    bin_weights
        ``"dl"`` takes ℓ(ℓ+1)C_ℓ as level within a bin. ``"flat"`` takes C_ℓ as level and keeps
        only whole bins, as NaMaster does.
    purify
        Keep E out of B. The mask must rise smoothly from zero. Of a source with I, Q and U, this
        takes Q and U; without it, pass ``open_map(source, stokes="QU")``.
    unit
        For a FITS file that states none.

    Returns
    -------
    xarray.Dataset
        Along ``ell``, the bins' centres, and for Q and U along ``spectrum``: ``cl``, ``dl``
        (ℓ(ℓ+1)C_ℓ/2π), and their errors ``cl_sigma`` and ``dl_sigma``. The mean ``cl`` is the sum
        of ``window`` times the sky's C_ℓ over ``multipole``, and over ``true_spectrum`` for Q and
        U. ``sky_fraction`` is the mean of the squared weights.
    """
    maps = [
        _operand(given, component, unit, purify) for given in (first, second) if given is not None
    ]
    plan = plan_spectra(maps, mask, lmax, bin_width, bin_weights, pixel_window, purify)
    one, other = plan.alms[0], plan.alms[-1]
    window, described = _chosen_beam(plan, beam)
    pseudo = plan.cross(one, one), plan.cross(other, other), plan.cross(one, other)
    spectra = {"cl": plan.spectrum(pseudo, window * plan.pixels, "power spectrum")}
    return blocks.as_results(plan.dataset(spectra, window * plan.pixels, described))


def fit_spectra(
    fit: xr.Dataset,
    *,
    truth: MapLike | None = None,
    component: str = "cmb",
    mask: MapLike | None = None,
    beam: str | ArrayLike | None = None,
    pixel_window: bool = False,
    lmax: int | None = None,
    bin_width: int = 10,
    bin_weights: str = "dl",
    purify: bool = False,
) -> xr.Dataset:
    """The spectra of section 4.1 of Khatri (2015), lazily, from a fit of maps with two halves.

    ``cl`` is the halves' cross spectrum, which has no noise bias, and ``noise`` the spectrum of
    their half-difference. Each has a ``_sigma``. The options are those of `power_spectrum`.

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
    maps += [] if truth is None else [as_map(truth, component)]
    plan = plan_spectra(maps, mask, lmax, bin_width, bin_weights, pixel_window, purify)
    total, noise = (plan.cross(alm, alm) for alm in plan.alms[:2])
    (window, described), extra, measured = _chosen_beam(plan, beam), {}, None
    if truth is not None:
        own = plan.stated_window(maps[2])
        true, cross = (plan.cross(plan.alms[k], plan.alms[2]) for k in (2, 0))
        measured = delayed(measure_beam, pure=True)(
            plan.master, total, cross, true, own / plan.pixels, plan.spin
        )
        if described == "none":
            window, described = measured[2], "measured"
        transfer = window * plan.pixels / own
        left = total - 2 * cross * transfer + true * transfer**2
        extra = {
            "true": plan.spectrum((true, true, true), own, "spectrum of the truth"),
            "residual": plan.spectrum(
                _halves(left, noise), window * plan.pixels, "spectrum of the residual foregrounds"
            ),
        }
    window = window * plan.pixels
    spectra = {
        "cl": plan.spectrum(_halves(total, noise), window, "cross spectrum of the halves"),
        "noise": plan.spectrum((noise,) * 3, window, "spectrum of the half-difference"),
    }
    result = plan.dataset(spectra | extra, window, described)
    if measured is not None:
        result = result.assign(_beam_variables(plan, measured))
    return blocks.as_results(result)


def _operand(source: MapLike, component: str, unit: str | None, purify: bool) -> xr.DataArray:
    array = as_map(source, component, unit=unit)
    if not purify or array.ndim > 1:
        return array
    try:
        return as_map(source, component, unit=unit, stokes="QU")
    except LildaskError as error:
        raise LildaskError(f"{NEEDS_Q_AND_U} {error}") from error


def _halves(total: Any, noise: Any) -> tuple[Any, Any, Any]:
    """Each half's own spectrum and their cross spectrum, from their half-sum and -difference."""
    each = total + noise
    return each, each, total - noise


def _chosen_beam(plan: Plan, beam: str | ArrayLike | None) -> tuple[Any, str]:
    if beam is None:
        return plan.own_beam()
    return plan.beam(beam), "tabulated" if np.ndim(beam) else str(beam)


def _beam_variables(plan: Plan, measured: Any) -> dict[str, Any]:
    binned = da.from_delayed(measured[0], (plan.bins.count,), dtype=np.float64)
    fwhm = da.from_delayed(measured[1], (), dtype=np.float64)
    return {
        "beam": ("ell", binned, {"units": "1", "long_name": "measured beam b_ℓ"}),
        "fwhm": ((), fwhm, {"units": "arcmin", "long_name": "FWHM of the measured beam"}),
    }
