"""Every form of a map comes through the door as the same map."""

import dask.array as da
import fsspec
import numpy as np
import pytest

import lildask
from lildask.inputs.single_maps import NO_LABEL, as_labels
from tests.support.files import (
    ARRAYS,
    DISTANCE,
    FILES,
    FORMS,
    HOLES,
    NSIDE,
    PIXELS,
    in_file,
    write_run_file,
)

RNG = np.random.default_rng(1)
WHOLE = {
    "map": RNG.normal(0, 1e-4, PIXELS.size),
    "qu": RNG.normal(0, 1e-6, (2, PIXELS.size)),
    "mask": np.sin(np.clip(DISTANCE - 0.45, 0.01, np.pi / 2)) ** 2,
    "labels": RNG.integers(0, 3, PIXELS.size) * 1000.0,
}
VALUES = {kind: np.where(HOLES, np.nan, own.astype("f4")) for kind, own in WHOLE.items()}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", VALUES)
def test_every_form_is_the_same_map_mask_or_labels(tmp_path, kind, form):
    expected = VALUES[kind]
    given = FORMS[form](tmp_path, expected, "K_CMB" if kind in ("map", "qu") else None)
    if kind == "mask":
        found, expected = lildask.open_mask(given)["mask"], np.nan_to_num(expected)
    elif kind == "labels":
        found, expected = as_labels(given, NSIDE), np.nan_to_num(expected, nan=NO_LABEL)
    else:
        found = lildask.open_map(given)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("form", [*FILES, *ARRAYS, ".npy, RING"])
def test_every_form_is_the_same_channel_with_the_same_noise(tmp_path, form):
    signal = VALUES["map"]
    sigma = np.where(np.roll(HOLES, 1), np.nan, 1e-5 + 1e-8 * PIXELS)
    (tmp_path / "noise").mkdir()
    if "partial" in form:
        sigma = np.where(HOLES, np.nan, sigma)
    sky = FORMS[form](tmp_path, signal, "K_CMB")
    noise = FORMS[form](tmp_path / "noise", sigma, "K_CMB")
    if form not in ARRAYS:
        channel = {"file": sky, "sigma_file": noise, "frequency": "90 GHz"}
        if form not in FILES:
            channel |= sky | {"sigma_file": noise["file"], "unit": "K_CMB"}
        maps = lildask.open_maps(write_run_file(tmp_path / "run.toml", channel))
    else:
        options = {"ordering": "ring" if "RING" in form else "nested", "bands": [90]}
        unit = None if "K" in form else "K_CMB"
        maps = lildask.from_arrays([sky], sigma=[noise], unit=unit, **options)
    np.testing.assert_allclose(maps["signal"][0], signal + 0 * sigma, rtol=1e-6)
    np.testing.assert_allclose(maps["variance"][0], sigma**2 + 0 * signal, rtol=1e-6)


def test_a_mask_or_labels_in_memory_are_known_again_by_their_content():
    for name_of in (
        lambda values: lildask.open_mask(values / 2)["mask"].data.name,
        lambda values: as_labels(values, NSIDE).name,
    ):
        assert name_of(PIXELS % 3) == name_of(PIXELS % 3) != name_of(PIXELS % 2)


@pytest.mark.parametrize("form", FILES)
def test_every_file_fixes_an_index_alike(tmp_path, form):
    kelvin = np.where(HOLES, np.nan, 15 + PIXELS / 100)
    path = FORMS[form](tmp_path, kelvin, "K")
    in_file(tmp_path, VALUES["map"], "K_CMB", name="sky.fits")
    dust = {"name": "dust", "sed": "modified_blackbody", "reference": "90 GHz", "beta": 1.6}
    run = write_run_file(
        tmp_path / "run.toml",
        {"file": "sky.fits", "sigma": "9 uK", "frequency": "90 GHz"},
        components=[dust | {"temperature": {"map": path.name, "min": "10 K", "max": "30 K"}}],
    )
    np.testing.assert_allclose(lildask.open_maps(run)["fixed_dust_temperature"], kelvin, rtol=1e-6)


def test_the_door_computes_nothing(no_compute):
    lazy = {kind: da.from_array(values, 64) for kind, values in VALUES.items()}
    with no_compute():
        lildask.open_map(lazy["map"], ordering="ring", unit="uK")
        lildask.open_mask(lazy["mask"])
        lildask.from_arrays([lazy["map"]], sigma=1, unit="uK", ordering="ring", bands=[90])


@pytest.mark.parametrize("form", FILES)
def test_every_file_is_the_same_behind_a_url(tmp_path, form):
    path = FORMS[form](tmp_path, VALUES["qu"], "K_CMB")
    url = f"memory://{tmp_path.name}/{path.name}"
    fsspec.filesystem("memory").pipe_file(url, path.read_bytes())
    np.testing.assert_array_equal(lildask.open_map(url), lildask.open_map(path))
