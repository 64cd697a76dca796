"""σ against the scatter. test_pinned_results.py pins a small run."""

import numpy as np
import pytest

from tests.support import spectra
from tests.support.spectra import BRIGHTNESS, SETUPS


@pytest.mark.parametrize("polarized", [False, True], ids=["I", "QU"])
@pytest.mark.parametrize("name", SETUPS)
def test_sigma_is_the_scatter_at_every_brightness(name, polarized):
    errors = spectra.cmb_errors(name, polarized, 3072)
    widths = dict(zip(BRIGHTNESS, errors.std(axis=1), strict=True))
    if name == "WMAP" and not polarized:
        # With no foreground the error is one-sided, so σ is its rms, not its width about its mean.
        assert 0.7 < widths[0] < 1
        widths[0] = np.sqrt(np.mean(errors[0] ** 2))
    assert all(0.85 < width < 1.2 for width in widths.values()), widths
