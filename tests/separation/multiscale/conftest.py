from types import SimpleNamespace

import pytest

from tests.support import beamed_skies


@pytest.fixture(scope="session")
def beamed():
    """The project's sky through unequal beams, its fit, and the true CMB at the fit's beam."""
    sky = beamed_skies.own_sky(32, seed=4, splits=True)
    truth, clean = beamed_skies.at_output_beam(sky["true_cmb"]), beamed_skies.own_clean(sky).values
    maps, fit = sky[["signal", "variance"]], beamed_skies.multiscale(sky)
    return SimpleNamespace(sky=sky, maps=maps, fit=fit, truth=truth, clean=clean)
