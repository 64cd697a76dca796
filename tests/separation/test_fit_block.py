"""The solver's public face gives `fit`'s numbers, on pixels of any shape."""

import numpy as np
import pytest
import xarray as xr

import lildask
from lildask import LildaskError, schema


@pytest.mark.parametrize(
    ("sky", "settings"),
    [
        ({"splits": True}, {}),
        ({"stokes": "QU", "instrument": "litebird"}, {"model": "dust-sync", "covariance": True}),
        ({}, {"model": "sz-or-co", "select": 5.0}),
    ],
)
def test_map_blocks_gives_the_same_fit(sky, settings):
    maps = lildask.simulate(8, seed=4, **sky)
    fit = lildask.fit(maps, **settings)
    mapped = xr.map_blocks(lildask.fit_block, maps, kwargs=settings, template=fit)
    xr.testing.assert_identical(mapped.compute(), fit.compute())


@pytest.fixture
def image(sky):
    """The sky's pixels as 48 rows of 64, with channels that have no names, and come last."""
    dims = ("y", "x", "channel")
    arrays = {
        name: (dims, sky[name].values.T.reshape(48, 64, 7)) for name in ("signal", "variance")
    }
    return xr.Dataset(arrays, {"y": np.arange(48) / 2}, {"bands": schema.bands_of(sky)})


def test_an_image_is_fitted_with_or_without_dask(image, fitted):
    lazy = xr.map_blocks(lildask.fit_block, image.chunk(y=20, x=32))
    for found in (lildask.fit_block(image), lazy.compute()):
        assert set(found) == set(fitted)
        np.testing.assert_array_equal(found["y"], image["y"])
        for name, array in found.items():
            assert array.dims == ("y", "x") and array.dtype == fitted[name].dtype
            np.testing.assert_array_equal(array.values.ravel(), fitted[name])


def test_one_pixel_is_a_block(sky, fitted):
    assert lildask.fit_block(sky.isel(pix=77))["cmb"] == fitted["cmb"][77]


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (lambda own: own, {"index_nside": 4}, "takes no index_nside"),
        (lambda own: own, {"method": "multiscale"}, "takes no method 'multiscale'"),
        (lambda own: own.drop_attrs(), {}, r'needs attrs\["bands"\]'),
        (lambda own: own.isel(channel=slice(6)), {}, "7 bands"),
        (lambda own: own.assign(variance=own["variance"][0]), {}, "must have dimensions"),
        (lambda own: own.assign(signal=own["signal"].assign_attrs(units="uK")), {}, "in K_CMB"),
    ],
)
def test_what_a_block_cannot_do_is_refused(image, change, settings, words):
    with pytest.raises(LildaskError, match=words):
        lildask.fit_block(change(image), **settings)
