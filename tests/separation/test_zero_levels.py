"""Zero levels, against simulations whose levels are known, and against healpy."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import Band, LildaskError, zero_levels
from lildask.physics.instruments import instrument_bands
from lildask.physics.presets import resolve_model
from lildask.separation.zero_levels import as_fitted, subtract_levels
from tests.support import skies

NSIDE = 32
BASIS = np.vstack([np.ones(12 * NSIDE**2), hp.pix2vec(NSIDE, range(12 * NSIDE**2), nest=True)])
#: A tenth of the default, so that the foregrounds stand out as they do in cells of real maps.
SIGMA = skies.NOMINAL_SIGMA / 10
LIL = resolve_model("lil")


def stacked(data, name="{}"):
    return np.column_stack([data[name.format(part)] for part in ("monopole", "dipole")])


def pulls(levels, sky):
    return (stacked(levels) - stacked(sky, "true_{}")) / stacked(levels, "{}_sigma")


def plus(maps, levels):
    return maps.assign(signal=maps["signal"].copy(data=maps["signal"].values + levels @ BASIS))


def simulated(**options):
    options = {"sigma": SIGMA, "monopole": True, "dipole": True, "seed": 11, **options}
    return lildask.simulate(NSIDE, **options).compute()


@pytest.fixture(scope="module")
def offset():
    return simulated(splits=True)


@pytest.fixture(scope="module")
def levels(offset):
    return zero_levels(offset).compute()


def test_the_levels_are_found_within_their_errors(offset, levels):
    assert np.abs(pulls(levels, offset)).max() < 3
    assert pulls(levels, offset).std() > 0.2
    error = np.abs(stacked(levels) - stacked(offset, "true_{}"))
    assert error[2:5].max() < 6e-6 < stacked(offset, "true_{}")[2:5].std()


def test_chi2_tells_maps_with_zero_levels_from_maps_without(offset, levels):
    without = zero_levels(plus(offset, -stacked(offset, "true_{}"))).compute()
    assert without["dof"] == levels["dof"] == 28
    assert without["chi2"] < 3 * 28 < 30 * 28 < levels["chi2"]


def test_what_is_added_to_the_maps_is_added_to_the_levels(offset, levels):
    added = 3e-3 * np.random.default_rng(0).normal(size=(7, 4))
    moved = zero_levels(plus(offset, added)).compute()
    np.testing.assert_allclose(stacked(moved) - stacked(levels), added, atol=2e-8)


def test_subtracting_takes_a_monopole_and_dipole_from_the_maps_and_their_halves(offset, levels):
    less, variables, record = subtract_levels(offset, "fit", LIL)
    for name in ("signal", "split_signal"):
        taken = (offset[name] - less[name]).values
        np.testing.assert_allclose(taken - stacked(levels) @ BASIS, 0, atol=1e-8)
    np.testing.assert_allclose(variables["dipole_sigma"], levels["dipole_sigma"])
    assert record == "fit"
    fit = lildask.fit(less).assign(variables).compute()
    np.testing.assert_array_equal(as_fitted(fit, offset)["signal"], less["signal"])
    cut = fit.where(fit["dust"] > fit["dust"].median())
    np.testing.assert_array_equal(as_fitted(cut, offset)["signal"], less["signal"])


@pytest.mark.parametrize("options", [{}, {"index_nside": 4}, {"index_nside": 0}])
def test_a_fit_with_zero_levels_is_that_of_the_maps_less_them(offset, levels, options):
    less = plus(offset, -stacked(levels))
    fit = lildask.fit(offset, zero_levels="fit", splits=False, **options).compute()
    expected = lildask.fit(less, splits=False, **options)["cmb"].values
    assert np.mean(np.abs(fit["cmb"] - expected) < 0.01 * fit["cmb_sigma"]) > 0.995
    np.testing.assert_allclose(stacked(fit), stacked(levels))
    again = lildask.apply_weights(fit, offset, to=offset)["cmb"]
    assert np.abs((again - fit["cmb"]) / fit["cmb_sigma"]).max() < 0.05


def test_such_a_fit_is_stored_resumed_degraded_exported_and_reviewed(offset, levels, tmp_path):
    lildask.write(offset[["signal", "variance"]], tmp_path / "maps.zarr")
    maps, path = lildask.open_maps(tmp_path / "maps.zarr"), tmp_path / "fit.zarr"
    lildask.write(lildask.fit(maps, zero_levels="fit"), path)
    lildask.write(lildask.fit(maps, zero_levels="fit"), path, resume=True)
    with pytest.raises(LildaskError, match="Cannot resume"):
        lildask.write(lildask.fit(maps, zero_levels=levels * 2), path, resume=True)
    fit = lildask.open_fit(path)
    np.testing.assert_allclose(stacked(lildask.degrade(fit, nside=4)), stacked(levels))
    lildask.export(fit, tmp_path / "fits")
    less = lildask.from_arrays(
        plus(offset, -stacked(levels))["signal"].values,
        variance=offset["variance"].values,
        bands=lildask.schema.bands_of(offset),
        unit="K_CMB",
        ordering="nested",
    )
    found, expected = (
        lildask.channel_maps(*pair)["residual"].mean("pix")
        for pair in ((fit, maps), (lildask.fit(less), less))
    )
    np.testing.assert_allclose(found, expected, rtol=0.01, atol=1e-8)
    assert np.abs(stacked(zero_levels(less).compute())).max() < 1e-8


def test_trusted_channels_take_the_place_of_the_convention(offset):
    true = stacked(offset, "true_{}") * [[0], [1], [1], [1], [1], [1], [0]]
    maps = plus(offset, true - stacked(offset, "true_{}"))
    free, held = (
        zero_levels(maps, trusted=own).compute() for own in ([], ["30", "planck-pr3/353"])
    )
    assert not stacked(held)[[0, 6]].any()
    assert held.attrs["trusted"] == ["planck-pr3/30", "planck-pr3/353"]
    errors = [np.abs(stacked(own) - true)[[1, 5]].max() for own in (free, held)]
    assert errors[1] < min(errors[0] / 2, 5e-6)
    assert (np.abs(stacked(held) - true) <= 3.5 * stacked(held, "{}_sigma")).all()
    solar = np.tile([0, -0.23e-3, -2.23e-3, 2.51e-3], (7, 1))
    with pytest.raises(LildaskError, match="solar dipole"):
        zero_levels(plus(maps, solar), trusted="100").compute()


@pytest.mark.parametrize("keep", [np.abs(BASIS[3]) > 0.4, BASIS[2] < -0.2, BASIS[3] < -0.8])
def test_a_cut_sky_gives_the_levels_where_it_is_seen(offset, keep):
    spoilt = offset.assign(signal=offset["signal"].where(xr.DataArray(keep, dims="pix"), 1.0))
    levels = zero_levels(spoilt, mask=keep).compute()
    assert np.abs(pulls(levels, offset)).max() < 3.5
    left, right, wrong = (
        np.nanmedian(lildask.fit(plus(offset, -own), mask=keep, splits=False)["chi2"])
        for own in (stacked(levels), stacked(offset, "true_{}"), np.zeros((7, 4)))
    )
    assert left < 1.25 * right < wrong / 3


def test_a_channel_on_half_the_sky_leaves_the_others_their_whole_sky(offset, levels):
    halved = offset.copy(deep=True)
    halved["signal"][1, BASIS[3] < 0] = np.nan
    found = zero_levels(halved).compute()
    assert np.abs(pulls(found, offset)).max() < 3
    np.testing.assert_allclose(stacked(found)[2:5], stacked(levels)[2:5], atol=3e-6)


def wide_beams():
    return [replace(band, fwhm=20 * band.fwhm) for band in instrument_bands("planck")[:7]]


def far_infrared():
    return [*instrument_bands("planck")[6:], Band.at_frequency("100um", 2998)]


DUST = lildask.Model([resolve_model("lil-dust-temperature")["dust"]])
RICH = lildask.Model(
    [*LIL.components, lildask.component("free", "free_free", reference="30 GHz")], name="rich"
)


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({"instrument": "litebird", "sigma": None}, "dust-sync"),
        ({"bands": instrument_bands("wmap"), "sigma": 1e-5}, "fixed-dust-sync"),
        ({"bands": instrument_bands("planck"), "sigma": None}, "lil"),
        ({"bands": wide_beams(), "beams": True, "coarse_lfi": True}, "lil"),
        ({"bands": far_infrared(), "sigma": [1e-5, 1e-4, 1e-3, 0.02]}, DUST),
        ({}, "sz-or-co"),
        ({}, RICH),
        ({"exact": True, "noise": False}, "lil"),
    ],
    ids=["litebird", "wmap", "unused", "beams", "infrared", "sz", "rich", "exact"],
)
def test_other_instruments_and_models(options, model):
    sky = simulated(**options)
    found = pulls(zero_levels(sky, model=model).compute(), sky)
    assert np.abs(found).max() < 3.5
    assert found.std() > 0.1


def test_nothing_is_computed_early_and_the_fit_reads_the_maps_for_itself(offset, no_compute):
    maps = offset.chunk(pix=1024)
    with no_compute():
        first, again = (subtract_levels(maps, "fit", LIL).maps["signal"].data for _ in range(2))
    assert first.name == again.name
    assert maps["signal"].data.name not in zero_levels(maps)["monopole"].data.dask.layers


def test_what_cannot_be_used_is_refused(offset, levels):
    with pytest.raises(LildaskError, match="for intensity"):
        zero_levels(lildask.simulate(4, stokes="QU"))
    with pytest.raises(LildaskError, match="a channel for each diffuse component"):
        zero_levels(offset.isel(channel=[0, 6]))
    with pytest.raises(LildaskError, match="Unknown channel"):
        zero_levels(offset, trusted="857")
    with pytest.raises(LildaskError, match="need 40 pixels"):
        zero_levels(offset, mask=np.arange(12 * NSIDE**2) < 30).compute()
    for setting, message in [
        ("auto", 'must be "fit"'),
        (levels.isel(channel=slice(1, None)), "lack the channels planck-pr3/30"),
        (levels.assign_attrs(frame="ecliptic"), "different frames"),
        (levels.assign(monopole=levels["monopole"].assign_attrs(units="uK")), "not in uK"),
    ]:
        with pytest.raises(LildaskError, match=message):
            subtract_levels(offset, setting, LIL)
