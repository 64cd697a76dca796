"""Gaussian noise in a user's files, through chains that leave memory between their steps."""

import healpy as hp
import numpy as np
import pytest

import lildask
from tests.support.files import write_map, write_run_file

NSIDE, DRAWS = 16, 12
CMB = lildask.Model([lildask.component("cmb", "cmb")])


def latitudes(nside):
    return hp.pix2ang(nside, np.arange(12 * nside**2), nest=True, lonlat=True)[1]


def noise_columns(rng, nside, stokes):
    """With a cut and three very noisy pixels. U is noisier than Q, and they are anticorrelated."""
    latitude = latitudes(nside)
    sigma = 30e-6 * (1.4 + np.cos(np.radians(2 * latitude)))
    sigma[hp.ang2pix(nside, [10, 130, 250], [55, -40, 35], nest=True, lonlat=True)] *= 30
    first, second = np.where(abs(latitude) < 15, np.nan, rng.normal(size=(2, sigma.size)) * sigma)
    if stokes == "I":
        signals, variances = {"I": first}, {"II": 1}
    else:
        signals = {"Q": first, "U": -first + np.sqrt(3) * second}
        variances = {"QQ": 1, "QU": -1, "UU": 4}
    return {f"{name}_STOKES": (values, "K_CMB") for name, values in signals.items()} | {
        f"{name}_COV": (level * sigma**2, "K_CMB^2") for name, level in variances.items()
    }


def run_file(folder, stokes, seed=0, **settings):
    """Every other channel is at half the nside."""
    rng, channels = np.random.default_rng(seed), []
    for k in range(2 * DRAWS):
        columns = noise_columns(rng, NSIDE * (2 - k % 2), stokes)
        write_map(folder / f"{k}.fits", columns, ordering="RING", POLCCONV="COSMO")
        channels.append({"file": f"{k}.fits", "frequency": f"{60 + k} GHz", "fwhm": "1 deg"})
    return write_run_file(folder / "run.toml", *channels, stokes=stokes, **settings)


def through(maps, steps, folder):
    """A step is a beam, an nside, "store" or "fits"."""
    for number, step in enumerate(steps):
        path = folder / f"step-{number}"
        if step == "store":
            lildask.write(maps, path)
            maps = lildask.open_maps(path)
        elif step == "fits":
            lildask.export(maps, path)
            maps = lildask.open_maps(path, stokes="QU" if "stokes" in maps.dims else "I")
        elif isinstance(step, int):
            maps = lildask.degrade(maps, nside=step)
        else:
            maps = lildask.rebeam(maps, fwhm=step)
    return maps.compute()


def scatter_over_variance(maps):
    """For the fine and the coarse files, for Q and U apart, and for their covariance."""
    found = []
    for start in (0, 1):
        own = maps.sel(channel=[f"{60 + k} GHz" for k in range(start, 2 * DRAWS, 2)])
        found += np.ravel((own.signal**2 / own.variance).mean(["channel", "pix"])).tolist()
    if "stokes" in maps.dims:
        scale = np.sqrt(maps.variance.prod("stokes", skipna=False))
        product = maps.signal.prod("stokes", skipna=False)
        found.append(float(1 + ((product - maps.qu_covariance) / scale).mean()))
    return found


@pytest.mark.parametrize(
    ("stokes", "settings", "steps"),
    [
        ("I", {"fwhm": "9 deg", "nside": 16}, ["fits", 8]),
        ("I", {}, ["fits", "9 deg", "store", 8]),
        ("QU", {"nside": 16}, ["9 deg", "fits", "12 deg", 8]),
    ],
    ids=str,
)
def test_maps_and_their_degraded_fit_have_the_true_errors(tmp_path, stokes, settings, steps):
    maps = through(lildask.open_maps(run_file(tmp_path, stokes, **settings)), steps, tmp_path)
    np.testing.assert_allclose(scatter_over_variance(maps), 1, atol=0.1)
    squares = []
    for start in range(0, 2 * DRAWS, 2):
        fit = lildask.fit(maps.isel(channel=slice(start, start + 2)), model=CMB, engine="numpy")
        low = lildask.degrade(fit.compute(), nside=4).compute()
        squares.append((low.cmb / low.cmb_sigma) ** 2)
    assert np.nanmean(squares) == pytest.approx(1, abs=0.1)
