"""A bad channel is among those named, or its fault is below the stated limit."""

import numpy as np
import pytest

import lildask
from benchmarks.bad_channels import SIZES, review, spoiled
from lildask import schema
from lildask.analysis.channels.faults import find_faults
from lildask.physics.presets import resolve_model
from tests.support import skies

SHALLOW = np.array([175, 203, 176, 62, 25, 35, 122]) * 1e-6


def findings(maps, model="lil"):
    signal, variance = (maps[name].values[None] for name in ("signal", "variance"))
    keep = np.ones(maps.sizes["pix"], dtype=bool)
    return find_faults(
        resolve_model(model), schema.bands_of(maps), signal, variance, keep, None, True
    )


@pytest.fixture(scope="module", params=[1, 30], ids="noise / {}".format)
def clean(request):
    return lildask.simulate(32, seed=7, sigma=SHALLOW / request.param).compute()


@pytest.mark.parametrize("kind", SIZES)
def test_each_fault_in_each_channel_is_told_truly(clean, kind):
    named = 0
    for channel, name in enumerate(clean["channel"].values):
        found = {f.kind: f for f in findings(spoiled(clean, kind, channel, SIZES[kind]))}
        assert all(finding.kind == kind for finding in found.values() if finding.is_seen)
        if found[kind].is_seen:
            assert found[kind].suspects[name] == pytest.approx(SIZES[kind], rel=0.3)
            named += len(found[kind].suspects) == 1
        else:
            assert found[kind].limits[name] > SIZES[kind]
    is_deep = clean["variance"].mean() < 1e-9
    assert named >= {"noise": 6, "offset": 3, "gain": 2 * is_deep}[kind]


def test_faults_of_the_other_sign(clean):
    name = clean["channel"].values[3]
    (offset,) = [f for f in findings(spoiled(clean, "offset", 3, -8e-5)) if f.is_seen]
    assert offset.suspects == {name: pytest.approx(-8e-5, rel=0.1)}
    variance = clean["variance"] * np.where(clean["channel"] == name, 9, 1)[:, None]
    (noise,) = findings(clean.assign(variance=variance))
    assert noise.suspects[name] < 0


def test_two_faults_are_blamed_on_no_one_channel(clean):
    (noise,) = findings(spoiled(spoiled(clean, "noise", 2, 1e-3), "noise", 3, 1e-3))
    assert noise.is_seen
    assert not noise.suspects


@pytest.mark.parametrize(
    "settings",
    [
        {"beams": True, "coarse_lfi": True},
        {"stokes": "QU"},
        {"instrument": "litebird", "stokes": "QU"},
    ],
    ids=str,
)
def test_a_clean_sky_raises_no_alarm(settings):
    found = review(lildask.simulate(32, seed=8, **settings).compute())
    assert [finding.is_seen for finding in found.findings] == [False] * 3


def test_beams_that_the_pixels_resolve_and_smoothed_noise_raise_no_alarm():
    bands = [
        lildask.Band.at_frequency(f"{ghz}", ghz, bandwidth=0.3 * ghz, fwhm=fwhm)
        for ghz, fwhm in zip(
            (30, 44, 70, 100, 143, 217, 353), (500, 420, 300, 250, 200, 150, 150), strict=True
        )
    ]
    sky = lildask.simulate(32, seed=9, bands=bands, sigma=SHALLOW / 10, beams=True).compute()
    for maps in (sky, lildask.rebeam(sky, fwhm="500 arcmin").compute()):
        assert [finding.is_seen for finding in review(maps).findings] == [False] * 3
        (offset,) = [f for f in review(spoiled(maps, "offset", 3, 5e-5)).findings if f.is_seen]
        assert "100" in offset.suspects


def test_a_sky_of_other_foregrounds_raises_no_alarm(shared_data):
    maps = skies.as_maps(*skies.pysm_sky(shared_data)[:2]).compute()
    assert [finding.is_seen for finding in findings(maps)] == [False] * 3


def test_too_few_pixels_or_channels_allow_no_test(clean):
    assert findings(clean.assign(signal=clean["signal"].where(clean["pix"] < 300))) == []
    assert findings(clean.isel(channel=[0, 4, 6])) == []
