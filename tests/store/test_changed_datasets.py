"""After xarray's ordinary steps, a Dataset gives the right result or a clear message."""

import dask
import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError, LildaskWarning
from tests.support.holes import families

KEEP = xr.DataArray(np.arange(3072) % 5 > 0, dims="pix")


@pytest.fixture
def uses(sky, tmp_path):
    return {
        "degrade": lambda fit: lildask.degrade(fit, nside=2),
        "histogram": lildask.chi2_histogram,
        "errors": lambda fit: lildask.normalized_error_pdf(fit, sky, nside=4),
        "residual": lambda fit: lildask.residual_map(fit, sky),
        "mask": lambda fit: lildask.make_mask(fit, fwhm="10 deg"),
        "channels": lambda fit: lildask.channel_maps(fit, sky),
        "spectrum": lildask.power_spectrum,
        "report": lildask.report_html,
        "write": lambda fit: lildask.write(fit, tmp_path / "fit.zarr"),
        "export": lambda fit: lildask.export(fit, tmp_path / "fits"),
    }


@pytest.mark.parametrize("part", [slice(768), slice(None, None, 4), slice(100)])
def test_a_cut_out_is_never_a_whole_sky(fitted, sky, uses, part, tmp_path):
    for use in uses.values():
        with pytest.raises(LildaskError, match="not a whole HEALPix sky"):
            use(fitted.isel(pix=part))
    with pytest.raises(LildaskError, match="not a whole HEALPix sky"):
        lildask.fit(sky.isel(pix=part))
    lildask.write(fitted, tmp_path / "whole.zarr")
    coarse = lildask.degrade(lildask.simulate(32), nside=16)["true_cmb"]
    for whole in (fitted["cmb"], lildask.open_fit(tmp_path / "whole.zarr")["cmb"], coarse):
        lildask.power_spectrum(whole)
        for use in (lildask.power_spectrum, lildask.plot_map, uses["degrade"], uses["residual"]):
            with pytest.raises(LildaskError, match="not a whole HEALPix sky"):
                use(whole.isel(pix=part))


def test_a_coarsened_map_is_drawn_with_a_warning_and_gives_no_numbers(fitted):
    coarse = fitted["cmb"].coarsen(pix=16).mean()
    with pytest.warns(lildask.LildaskWarning, match="whole sky of nside 4"):
        drawn = lildask.plot_map(coarse)
    expected = lildask.plot_map(lildask.degrade(fitted, nside=4)["cmb"])
    first, second = (figure.axes[0].images[0].get_array() for figure in (drawn, expected))
    np.testing.assert_allclose(first, second, rtol=1e-3, atol=1e-3)
    with pytest.raises(LildaskError, match=r"set attrs\['nside'\]"):
        lildask.power_spectrum(coarse)
    lildask.power_spectrum(coarse.assign_attrs(nside=4))


def test_numbered_pixels_must_be_in_order(fitted):
    numbered = fitted.assign_coords(pix=np.arange(3072))
    xr.testing.assert_equal(lildask.degrade(numbered, nside=2), lildask.degrade(fitted, nside=2))
    with pytest.raises(LildaskError, match=r"sortby\('pix'\)"):
        lildask.degrade(numbered.sortby("chi2"), nside=2)


def test_where_leaves_pixels_out_as_a_mask_would(fitted, tmp_path):
    cut = fitted.where(KEEP)
    counts = lildask.chi2_histogram(cut)["count"].sum("region")
    masked = lildask.chi2_histogram(fitted, mask=KEEP)["count"].sel(region="kept", drop=True)
    xr.testing.assert_equal(counts, masked)
    coarse = lildask.degrade(cut, nside=4).compute()
    np.testing.assert_allclose(coarse["cmb"], families(cut["cmb"], 4).mean(-1), atol=1e-10)
    assert not (coarse["flags"] & 16).any()
    lildask.write(cut, tmp_path / "cut.zarr")
    flags = lildask.open_fit(tmp_path / "cut.zarr")["flags"]
    assert flags.dtype == "uint8"
    np.testing.assert_array_equal(flags, np.where(KEEP, fitted["flags"], 16))


def test_errors_without_their_attributes_still_degrade_as_errors(fitted, sky):
    for whole, name in ((fitted, "cmb_sigma"), (sky, "variance")):
        bare = whole.assign({name: whole[name].drop_attrs()})
        found, expected = (lildask.degrade(each, nside=4)[name] for each in (bare, whole))
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda fit: fit * 1e6, "arithmetic on the whole Dataset"),
        (lambda fit: fit.drop_attrs(), "lost its attributes"),
        (lambda fit: fit.drop_vars("chi2"), "has no chi2"),
        (lambda fit: fit.expand_dims(run=2), "gained the dimension 'run'"),
    ],
)
def test_a_fit_that_is_no_longer_one_is_refused(fitted, step, message):
    with pytest.raises(LildaskError, match=message):
        dask.compute(lildask.chi2_histogram(step(fitted)))


def test_q_without_u_and_a_condition_on_both():
    maps = lildask.simulate(4, stokes="QU").compute()
    fit = lildask.fit(maps).compute()
    with pytest.raises(LildaskError, match="Q and U were fitted together"):
        lildask.chi2_histogram(fit.sel(stokes="Q"))
    with pytest.raises(LildaskError, match="gained the dimension 'stokes'"):
        lildask.chi2_histogram(fit.where(fit["cmb"] > 0))
    with pytest.warns(LildaskWarning, match="Stokes Q alone is taken as an intensity"):
        lildask.fit(maps.sel(stokes="Q"))
    turned = lildask.degrade(fit.transpose("pix", "stokes"), nside=2)
    xr.testing.assert_equal(turned, lildask.degrade(fit, nside=2))
