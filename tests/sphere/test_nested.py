"""The NESTED order, against healpy."""

import healpy as hp
import numpy as np
import pytest

from lildask.sphere import nested


@pytest.mark.parametrize("nside", [1, 2, 64, 512])
def test_whole_maps_are_reordered_as_healpy_does(nside):
    values = np.random.default_rng(0).random((2, 12 * nside**2), np.float32)
    ring = nested.to_ring(values)
    np.testing.assert_array_equal(ring, hp.reorder(values, n2r=True))
    np.testing.assert_array_equal(nested.to_nest(ring), values)
    np.testing.assert_array_equal(nested.to_ring(values[0]), ring[0])
