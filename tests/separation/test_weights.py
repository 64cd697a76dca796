import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError, apply_weights
from lildask.physics.instruments import instrument_bands
from lildask.schema.noise import observed_at
from lildask.separation import weights
from tests.support import dense_fit
from tests.support.dense_fit import Sky

SETTINGS = [
    {},
    {"engine": "numpy"},
    {"model": "lil-select-lowfreq"},
    {"model": "sz-or-co", "index_nside": 2},
    {"index_nside": {"dust_beta": 0}, "mask": np.arange(3072) % 5 > 0},
    {"index_nside": {"lowfreq_beta": np.arange(3072) // 50}, "model": "lil-select-lowfreq"},
]


def parts_of(sky):
    cmb = np.broadcast_to(sky["true_cmb"].values[..., None, :], sky["signal"].shape)
    return cmb, sky["true_foreground"], sky["signal"] - cmb - sky["true_foreground"]


@pytest.mark.parametrize("settings", SETTINGS, ids=lambda settings: " ".join(settings))
def test_the_parts_add_up_to_the_fit_and_a_cmb_passes_whole(holed_sky, settings, no_compute):
    sky = holed_sky.copy(deep=True)
    sky["signal"][2, 2000:2100] = np.nan
    fit = lildask.fit(sky, splits=False, **settings).compute()
    with no_compute():
        lazy = [apply_weights(fit, sky, to=part) for part in parts_of(sky)]
    cmb, *others = parts = [part.compute() for part in lazy]
    for name in cmb:
        error = np.abs(sum(part[name] for part in parts) - fit[name])
        np.testing.assert_array_equal(error.isnull(), fit[name].isnull())
        assert (error / fit[f"{name}_sigma"]).max() < 0.01, name
        assert (
            np.abs(cmb[name] - sky["true_cmb"] * (name == "cmb")) / fit[f"{name}_sigma"]
        ).max() < 1e-3
    assert all(part["cmb"].std() > 1e-7 for part in others)


@pytest.mark.parametrize("engine", ["numba", "numpy"])
def test_the_weights_are_those_of_generalised_least_squares(engine):
    sky = Sky.drawn(1, {}, stokes=2, correlation=0.6)
    maps, other = sky.maps(), sky.renoised(5).noise
    varying = np.linspace(-1.5, 1.5, 10)[:, None].astype(np.float32)
    maps["qu_covariance"] *= varying
    fit = lildask.fit(
        maps, model=dense_fit.model(), index_nside={"sync_beta": 0}, engine=engine
    ).compute()
    found = apply_weights(fit, maps, to=sky.maps(other)).compute()
    laws = dense_fit.mixing(*(fit[index].values.astype(float) for index in dense_fit.BOUNDS))
    variance, cross = np.diag(dense_fit.NOISE**2), np.diag(0.6 * varying[:, 0] * dense_fit.NOISE**2)
    inverse = np.linalg.inv(np.block([[variance, cross], [cross, variance]]))
    for pixel in range(12):
        design = np.kron(np.eye(2), laws[..., pixel].T)
        weights = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse)
        expected = (weights @ other[..., pixel].ravel()).reshape(2, 3)
        np.testing.assert_allclose(1e6 * found.to_dataarray()[..., pixel].T, expected, atol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "paper", "engine": "numpy", "select": False, "mask": np.arange(3072) % 8 == 0},
        {"method": "multiscale", "fwhm": "8 deg"},
    ],
    ids=lambda settings: settings["method"],
)
def test_the_other_methods_have_weights_too(settings):
    sky = lildask.simulate(16, seed=2, beams=True).compute()
    fit = lildask.fit(sky, **settings).compute()
    signal = sky["signal"].values
    whole, half = (apply_weights(fit, sky, to=signal * k).compute() for k in (1, 0.5))
    for name in ("cmb", "co"):
        assert (np.abs(whole[name] - fit[name]) / fit[f"{name}_sigma"]).max() < 0.01
    np.testing.assert_allclose(half["cmb"], whole["cmb"] / 2, atol=1e-9)


def test_stored_fits_of_either_format_give_the_same_weights(sky, tmp_path):
    fit = lildask.fit(sky, index_nside=2)
    expected = apply_weights(fit, sky, to=sky["true_foreground"])["cmb"].values
    lildask.write(fit, tmp_path / "fit.zarr")
    stored = lildask.open_fit(tmp_path / "fit.zarr")
    shuffled = sky.assign(signal=sky["true_foreground"]).isel(channel=slice(None, None, -1))
    for own in (stored, stored.drop_vars("faint_rules")):
        found = apply_weights(own, sky.chunk(pix=16), to=shuffled)
        np.testing.assert_array_equal(found["cmb"], expected)


def test_the_other_maps_may_state_their_unit_and_ordering(sky, fitted):
    expected = apply_weights(fitted, sky, to=sky)["cmb"].values
    ring = sky["signal"].copy(data=hp.reorder(sky["signal"].values, n2r=True))
    for to in (
        (1e6 * sky["signal"]).assign_attrs(sky["signal"].attrs, units="uK_CMB"),
        ring.assign_attrs(ordering="RING"),
        ring.to_dataset().assign_attrs(ordering="RING"),
    ):
        np.testing.assert_allclose(apply_weights(fitted, sky, to=to)["cmb"], expected, atol=2e-8)


def test_a_datum_that_the_fit_used_and_the_other_maps_lack_gives_nan(sky):
    maps, other = sky.copy(deep=True), sky["signal"].values.copy()
    maps["signal"][1, 3] = other[1, 3] = other[1, 4] = np.nan
    other[5, 9] = -1.6375e30
    cmb = apply_weights(lildask.fit(maps), maps, to=other)["cmb"]
    np.testing.assert_array_equal(np.flatnonzero(cmb.isnull()), [4, 9])


def test_maps_that_do_not_belong_are_refused(sky, fitted):
    coarse = lildask.simulate(8)
    for fit, maps, to, message in [
        (fitted, coarse, coarse, "not those that were fitted"),
        (fitted, sky, coarse, "intensity at nside 8"),
        (fitted, sky, sky.isel(channel=slice(1, None)), "lack the channels"),
        (fitted, sky, sky["signal"].values[1:], "of 7 channels"),
        (fitted, sky, sky["signal"].expand_dims("split"), "must have dimensions"),
        (fitted, sky, sky.assign_attrs(frame="ecliptic"), "different frames"),
        (sky, sky, sky, "Expected a fit"),
    ]:
        with pytest.raises(LildaskError, match=message):
            apply_weights(fit, maps, to=to)
    with pytest.raises(LildaskError, match="degraded fit has no weights"):
        apply_weights(fitted.assign_attrs(degraded_from=32), sky, to=sky)


MULTISCALE = {"method": "multiscale", "model": "dust-sync"}
METHODS = [{}, {"index_nside": 2}, {"method": "paper"}, {"method": "multiscale"}]


@pytest.mark.parametrize("settings", METHODS, ids=str)
def test_maps_of_the_same_channels_that_were_not_the_fitted_ones_are_refused(settings, no_compute):
    sky, other = (lildask.simulate(8, seed=seed, beams=True).compute() for seed in (1, 2))
    fit = lildask.fit(sky, **settings).compute()
    noisier, holed = sky.copy(deep=True), sky.copy(deep=True)
    noisier["variance"][4] *= 9
    holed["signal"][5, 100:200] = np.nan
    for maps in (other, sky.assign(signal=sky["true_foreground"]), noisier, holed):
        with no_compute():
            lazy = apply_weights(fit, maps, to=sky)
        with pytest.raises(LildaskError, match="not those that were fitted"):
            lazy["cmb"].compute()
    assert apply_weights(fit, sky, to=other)["cmb"].notnull().all()


@pytest.mark.parametrize(
    ("stokes", "settings"),
    [("I", {"engine": "numpy"}), ("QU", {"model": "dust-sync"}), ("QU", MULTISCALE)],
    ids=str,
)
def test_a_stack_gives_what_each_of_its_realizations_does(stokes, settings, monkeypatch):
    skies = [lildask.simulate(8, seed=k, stokes=stokes, beams=True).compute() for k in range(2)]
    fit = lildask.fit(skies[0], **settings).compute()
    each = [fit["cmb"], *(apply_weights(fit, skies[0], to=sky)["cmb"].values for sky in skies[1:])]
    stack = xr.concat([sky["signal"] for sky in skies], "realization")
    stack = stack.assign_coords(realization=[7, 9]).transpose(..., "realization")
    monkeypatch.setattr(weights, "_LARGEST_CHUNK", 96)
    for to in (stack, (1e6 * stack).assign_attrs(units="uK_CMB")):
        found = apply_weights(fit, skies[0], to=to)
        assert found["cmb"].dims == ("realization", *fit["cmb"].dims)
        assert list(found["realization"].values) == [7, 9]
        np.testing.assert_allclose(found["cmb"], each, 1e-5, atol=2e-8)


def test_only_the_fits_channels_are_needed_and_each_at_its_own_nside():
    sky = lildask.simulate(8, seed=1, bands=instrument_bands("planck")).compute()
    assert sky.sizes["channel"] == 9
    coarse = list(hp.ud_grade(sky["signal"].values[:3], 4, order_in="NESTED"))
    sky["signal"][:3] = np.repeat(coarse, 4, axis=1)
    maps = observed_at(sky, [4] * 3 + [8] * 6)
    fit, signal = lildask.fit(maps).compute(), sky["signal"].values
    for to in (signal, signal[:7], [*coarse, *signal[3:7]], [*coarse, *signal[3:]]):
        np.testing.assert_allclose(apply_weights(fit, maps, to=to)["cmb"], fit["cmb"], atol=1e-7)
    with pytest.raises(LildaskError, match="nside 4, where the fit has 8"):
        apply_weights(fit, maps, to=[*coarse, coarse[0], *signal[4:7]])


def test_zero_levels_that_the_fit_took_out_are_taken_from_its_maps_again():
    sky = lildask.simulate(16, seed=1).compute()
    sky["signal"][3] += 3e-4
    fit = lildask.fit(sky, zero_levels="fit").compute()
    np.testing.assert_allclose(apply_weights(fit, sky, to=sky)["cmb"], fit["cmb"], atol=1e-7)
