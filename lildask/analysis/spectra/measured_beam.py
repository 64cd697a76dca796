"""A fit's effective beam, from its cross spectrum with the truth."""

import numpy as np

from lildask._typing import Floats
from lildask.sphere.beams import FWHM_PER_SIGMA, gaussian_window
from lildask.sphere.pseudo_cl import Master

# The Gaussian is fitted where the measured beam is above this.
_FLOOR = 0.2
# A width counts as measured if it is this many σ from none, and takes this much off the last ℓ.
_SIGNIFICANCE, _LEAST_FALL = 5.0, 0.05


def measure_beam(
    master: Master, total: Floats, cross: Floats, true: Floats, own: Floats, spin: int
) -> tuple[Floats, Floats, Floats]:
    """b_ℓ in each bin, the nearest Gaussian's FWHM or NaN, and that Gaussian's window or ones.

    The spectra are masked: the fit's, its cross with the truth, and the truth's, whose beam is
    `own`. EE serves for Q and U.
    """
    bins = master.bins
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = cross[0] / true[0]
        scatter = np.abs(total[0] / true[0] - ratio**2) * own**2
    measured = ratio * own
    binned = (bins.add(measured) / np.diff(bins.edges))[: bins.count]
    fwhm = _gaussian_fwhm(measured[: bins.lmax + 1], scatter / master.sky_fraction, spin)
    return binned, np.array(fwhm), gaussian_window(float(np.nan_to_num(fwhm)), bins.reach, spin)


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
    return float(np.degrees(np.sqrt(variance)) * 60 * FWHM_PER_SIGMA)
