"""Runs that the Monte Carlo tests of r, their pinned twins and the benchmarks share."""

import dask.array as da
import healpy as hp
import numpy as np
import xarray as xr

import lildask
from lildask.analysis.leftover import Leftover, leftover_of_fit
from tests.support import galaxies


def cut_sky_forecast(realizations, noise_simulations=40):
    """r = 0.01, with beams and fitted indices."""
    maps, mask = galaxies.obeying(16, beams=4), galaxies.beyond(16)
    counts = {"realizations": realizations, "noise_simulations": noise_simulations}
    return lildask.forecast(maps, index_nside=0, mask=mask, r=0.01, seed=1, **counts).compute()


def red_noise_forecast(realizations, noise_simulations):
    """r = 0, under 1/f noise of uneven depth."""
    height = hp.pix2vec(16, np.arange(3072), nest=True)[2]
    depth = np.where(height > -0.6, 0.03 / (0.65 + height), np.nan)
    maps = galaxies.obeying(16, "so-sat", beams=4, depth=depth)
    options = {"knee": 15, "knee_slope": -3, "lmin": 8, "bin_width": 6, "index_nside": 0}
    counts = {"realizations": realizations, "noise_simulations": noise_simulations}
    mask = galaxies.beyond(16, 5, 50) * (height > 0)
    return lildask.forecast(maps, mask=mask, **options, **counts).compute()


def measured_skies(count, r, *, nside, halves=False, noise=1.0, beams=0, **settings):
    """`measure_r` along ``sky``, for LiteBIRD and a Galaxy that obeys the model."""
    galaxy = galaxies.obeying(nside, beams=beams).compute()
    mask = galaxies.beyond(nside, 10, min(10 + 480 / nside, 70))
    settings = {"index_nside": 0, "noise_simulations": 10, "mask": mask} | settings
    found = []
    for seed in range(count):
        sky = galaxies.observed(galaxy, [seed, round(1e6 * r)], r, noise=noise, halves=halves)
        found.append(
            lildask.measure_r(sky, seed=seed, **settings).drop_vars("simulations").compute()
        )
    return xr.concat(found, "sky")


def leftover(fit, maps, mask):
    """The test that the report of a fit makes."""
    return Leftover(*leftover_of_fit(fit, maps, da.from_array(mask)).compute())
