import gc
import os
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from hypothesis import settings

import lildask
from tests.support.holes import HOLES

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # as the command line does: graphs are many small objects

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public maps and bandpasses. In CI its absence is a failure."""
    if not SHARED_DATA.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the public data in {SHARED_DATA}")
        pytest.skip("the public data are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture
def no_compute():
    """A context in which any dask computation fails the test."""

    def refuse(*args, **kwargs):
        pytest.fail("something was computed before it was asked for")

    @contextmanager
    def context():
        with dask.config.set(scheduler=refuse):
            yield

    return context


@pytest.fixture(scope="session")
def sky():
    """A small simulated sky, in memory. Copy it before changing it."""
    return lildask.simulate(16, seed=3).compute()


@pytest.fixture(scope="session")
def fitted(sky):
    return lildask.fit(sky).compute()


@pytest.fixture(scope="session")
def slow_maps(tmp_path_factory):
    """A store of 192 small chunks, whose fit lasts long enough to be disturbed, and that fit."""
    path = tmp_path_factory.mktemp("slow") / "maps.zarr"
    maps = lildask.simulate(64, seed=1)[["signal", "variance"]].compute()
    lildask.write(maps.chunk(pix=256), path)
    return SimpleNamespace(path=path, fit=lildask.fit(maps).compute())


@pytest.fixture(scope="session")
def holed_sky():
    sky = lildask.simulate(16, seed=3, splits=True).compute()
    for name in ("signal", "variance", "split_signal"):
        sky[name][..., HOLES] = np.nan
    return sky


@pytest.fixture(scope="session")
def holed(holed_sky):
    return lildask.fit(holed_sky).compute()


@pytest.fixture(params=[None, 64, 1000], ids="chunk {}".format)
def rechunked(request, holed):
    return holed.chunk(pix=request.param) if request.param else holed
