"""What the Datasets say of themselves."""

import numpy as np

import lildask


def test_channels_have_their_frequency_and_beam_through_selection_and_stores(tmp_path):
    bands = [lildask.Band.at_frequency("a", 90, fwhm="1 deg"), lildask.Band.at_frequency("b", 150)]
    maps = lildask.from_arrays(
        np.ones((2, 192)), sigma=[1, 1], unit="uK_CMB", ordering="nested", bands=bands
    )
    lildask.write(maps, tmp_path / "maps.zarr")
    for own in (maps, lildask.open_maps(tmp_path / "maps.zarr")):
        np.testing.assert_array_equal(own["fwhm"], [60, np.nan])
        assert own["signal"].sel(channel="b")["frequency"] == 150
        assert own["frequency"].attrs["units"] == "GHz"


def test_the_beams_follow_rebeam():
    maps = lildask.rebeam(lildask.simulate(8, beams=True), fwhm="30 deg")
    np.testing.assert_allclose(maps["fwhm"], 1800)
