"""Masks and maps as arguments."""

import healpy as hp
import numpy as np
import pytest

import lildask
from lildask import LildaskError
from lildask.inputs.masks import beyond_latitude
from tests.support.files import write_map


@pytest.mark.parametrize("nside", [4, 32])
def test_a_fits_mask_works_at_any_nside(rechunked, tmp_path, nside):
    fit = rechunked
    keep = np.arange(192) % 3 > 0
    path = write_map(
        tmp_path / "mask.fits",
        {"MASK": (keep.repeat(nside**2 // 16), None)},
        ordering="RING",
        dtype="B",
    )
    assert lildask.chi2_histogram(fit, mask=path).equals(
        lildask.chi2_histogram(fit, mask=keep.repeat(16))
    )


def test_what_is_no_mask_is_refused(holed):
    with pytest.raises(LildaskError, match="values from 0 to 11"):
        lildask.chi2_histogram(holed, mask=np.arange(3072) % 12).compute()


@pytest.mark.parametrize(("frame", "letter"), [("galactic", "G"), ("equatorial", "C")])
def test_high_latitudes_are_those_of_healpy(frame, letter):
    like = lildask.open_map(np.zeros(12 * 128**2), frame=frame)
    vectors = hp.Rotator(coord=[letter, "G"]).mat @ hp.pix2vec(128, np.arange(like.size), nest=True)
    np.testing.assert_array_equal(
        beyond_latitude(like, 37), np.abs(vectors[2]) > np.sin(np.radians(37))
    )
