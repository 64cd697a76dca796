"""``index_nside="auto"``."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import lildask
from lildask import LildaskError
from lildask.flags import Flag
from lildask.schema import patches
from lildask.solver.patches import departures
from tests.support import dense_fit, skies
from tests.support.dense_fit import Sky

AUTO = {"model": dense_fit.model(), "index_nside": "auto"}


def width(fit, name, truth):
    return float(np.sqrt((((fit[name] - truth) / fit[f"{name}_sigma"]) ** 2).mean()))


def test_it_finds_the_optimum_of_the_three_priors_that_scipy_does(monkeypatch):
    monkeypatch.setattr(departures, "_TRUSTED", 1e-5)
    sky = Sky.drawn(8, {}, brightness=20.0)
    sky.indices |= {"dust_beta": 1.55, "dust_temperature": 19.6}
    sky.indices = dict(zip(sky.indices, np.broadcast_arrays(*sky.indices.values()), strict=True))
    model = dense_fit.model(dust_beta=1.55, dust_temperature="19.6 K")
    fit = lildask.fit(sky.maps(), model=model, index_nside="auto", mask=np.arange(768) < 64)
    start, data = model["sync"].varying[0].value, sky.whitened(sky.signal)[0, :, :64].T[..., None]

    def residuals(x):
        pixel, patch, region = np.split(x, [64, 68])
        columns = dense_fit.mixing(1.55, 19.6, pixel).T / dense_fit.NOISE[:, None]
        left = data - columns @ (np.linalg.pinv(columns) @ data)
        drawn = np.append(pixel - patch.repeat(16), patch - region) / (2 * departures.LONE)
        return np.concatenate([left.ravel(), drawn, (region - start) / (2 / 12**0.5)])

    best = least_squares(residuals, np.full(69, -3.0)).x[:64]
    assert best.std() > 0.03
    np.testing.assert_allclose(fit["sync_beta"][:64], best, atol=2e-3)


@pytest.mark.parametrize("stokes", [1, 2])
@pytest.mark.parametrize("brightness", [1.0, 30.0, 1e4])
def test_sigma_and_dof_are_honest_at_any_brightness_and_after_degrade(stokes, brightness):
    sky = Sky.drawn(16, {}, stokes=stokes, brightness=brightness, correlation=0.4)
    fit = lildask.fit(sky.maps(), **AUTO).compute()
    assert not (fit["flags"] & (Flag.NOT_CONVERGED | Flag.NOT_FITTED)).any()
    truth = 1e-6 * sky.amplitudes[:, 0].squeeze()
    assert 0.9 < width(fit, "cmb", truth) < 1.1
    assert abs(float((fit["chi2"] - fit["dof"]).mean())) < 0.3
    coarse = truth.reshape(*truth.shape[:-1], -1, 16).mean(axis=-1)
    assert 0.8 < width(lildask.degrade(fit, nside=4), "cmb", coarse) < 1.2
    least, most = {1.0: (0, 0.05), 30.0: (0.1, 0.9), 1e4: (0.99, 1)}[brightness]
    assert least <= fit["sync_beta_freedom"].mean() <= most


def test_it_is_quieter_than_free_indices_and_follows_what_patches_cannot():
    sky = Sky.drawn(16, {}, stokes=2, brightness=1.0)
    sky.amplitudes[..., ::7] *= 3000
    errors = {}
    for layout in (None, 4, "auto"):
        cmb = lildask.fit(sky.maps(), model=AUTO["model"], index_nside=layout)["cmb"].values
        errors[layout] = np.abs(1e6 * cmb - sky.amplitudes[:, 0])
    assert errors["auto"][:, 1::7].mean() < 0.8 * errors[None][:, 1::7].mean()
    assert errors["auto"][:, ::7].mean() < 0.2 * errors[4][:, ::7].mean()


@pytest.mark.parametrize("model", ["lil", "lil-select-lowfreq"])
def test_engines_chunks_stores_and_weights_agree(holed_sky, model, tmp_path):
    settings = {"model": model, "index_nside": "auto", "mask": np.arange(3072) < 700}
    fit = skies.assert_engines_agree(holed_sky, **settings, splits=False)
    lildask.write(lildask.fit(holed_sky.chunk(pix=16), **settings), tmp_path / "fit.zarr")
    stored = lildask.open_fit(tmp_path / "fit.zarr")
    skies.assert_same(stored[list(fit)], fit)
    assert stored.attrs["settings"]["index_nside"] == "auto"
    assert "pixels of nside 4, from which each pixel may" in patches.describe(stored)["dust_beta"]
    again = lildask.apply_weights(stored, holed_sky, to=holed_sky)["cmb"]
    assert (np.abs(again - fit["cmb"]) / fit["cmb_sigma"]).max() < 0.01


def test_finer_pixels_share_the_values_of_nside_64_and_their_errors():
    maps = lildask.simulate(128, seed=1, exact=True, instrument="litebird", stokes="QU")
    keep = np.arange(12 * 128**2) < 4096
    fit = lildask.fit(maps, model="dust-sync", index_nside="auto", mask=keep)
    chosen = fit.attrs["departures"]
    assert [chosen[key] for key in ("nside", "patch_nside", "region_nside")] == [64, 8, 2]
    beta = fit["dust_beta"][:4096].values.reshape(-1, 4)
    assert (beta == beta[:, :1]).all()
    assert "cmb_error_from_dust_beta_departure" in fit
    coarse = lildask.degrade(fit, nside=64).isel(pix=slice(1024)).compute()
    sigma = fit["dust_beta_sigma"][:4096:4].values
    np.testing.assert_allclose(coarse["dust_beta_sigma"], sigma, rtol=0.05)


def test_it_is_for_all_indices_and_needs_none(sky):
    with pytest.raises(LildaskError, match="all indices together"):
        lildask.fit(sky, index_nside={"dust_beta": "auto"})
    fixed = dense_fit.model(dust_beta=1.5, dust_temperature="20 K", sync_beta=-3)
    fit = lildask.fit(sky, model=fixed, index_nside="auto")
    assert not patches.describe(fit)
    skies.assert_same(fit, lildask.fit(sky, model=fixed))
