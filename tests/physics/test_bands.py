import astropy.units as u
import numpy as np
import pytest
from astropy import constants
from astropy.modeling.physical_models import BlackBody

import lildask
from lildask import Band, LildaskError
from lildask.physics.instruments import find_band, instrument_bands
from lildask.physics.presets import resolve_model

LABELS = (30, 44, 70, 100, 143, 217, 353, 545, 857)
MJY_PER_KELVIN = (
    23.5099,
    55.7349,
    129.1869,
    244.0960,
    371.7327,
    483.6874,
    287.4517,
    58.0356,
    2.2681,
)
YEARS = {"pr1": 2013, "pr2": 2015, "pr3": 2018, "pr4": 2021}


@pytest.mark.parametrize(("label", "published"), list(zip(LABELS, MJY_PER_KELVIN, strict=True)))
def test_published_conversion_to_mjy(label, published):
    band = find_band(f"planck-{'pr3' if label < 100 else 'pr1'}/{label}")
    assert 1 / band.cmb_per_mjy == pytest.approx(published, rel=2e-4)


def test_published_conversion_to_compton_y():
    response = lildask.component("sz", "thermal_sz").response(instrument_bands("planck-pr1")[3:])
    np.testing.assert_allclose(
        1 / response, [-0.24815, -0.35923, 5.152, 0.161098, 0.06918, 0.0380], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("release", "published"), [("pr1", (14.78, 45.85, 175.10)), ("pr3", (14.24, 44.68, 170.92))]
)
def test_published_co_responses(release, published):
    expected = np.zeros(7)
    expected[[3, 5, 6]] = np.multiply(published, [1, 0.595, 0.297])
    response = resolve_model("lil")["co"].response(instrument_bands(f"planck-{release}")[:7])
    np.testing.assert_allclose(response * 1e6, expected, rtol=1e-3)


@pytest.mark.parametrize("release", YEARS)
@pytest.mark.parametrize("label", LABELS)
def test_presets_match_direct_integration_over_the_whole_index_range(shared_data, release, label):
    path = shared_data / "bandpasses" / f"planck{YEARS[release]}_bandpass{label:03d}.csv"
    grid, passed = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2), unpack=True)
    grid, passed = grid[grid > 0], passed[grid > 0]
    ghz = grid if label < 100 else (grid / u.cm).to_value(u.GHz, u.spectral())
    passed = passed / ghz**2 if label < 100 else passed

    def planck(kelvin, at=ghz):
        return BlackBody(kelvin * u.K)(at * u.GHz).to_value(u.W / u.m**2 / u.Hz / u.sr)

    def rayleigh_jeans(at):
        return 2 * constants.k_B.value * (at * 1e9 / constants.c.value) ** 2

    def reading(intensity):
        return np.trapezoid(passed * intensity, ghz) / np.trapezoid(
            passed * (planck(2.7256) - planck(2.7254)) / 2e-4, ghz
        )

    band, lil = [find_band(f"planck-{release}/{label}")], resolve_model("lil")
    for beta in np.linspace(-5, -1, 5):
        direct = reading(rayleigh_jeans(ghz) * (ghz / 30) ** beta)
        assert lil["lowfreq"].response(band, beta=beta)[0] == pytest.approx(direct, rel=1e-5)
    for beta in np.linspace(0, 4, 5):
        direct = reading(rayleigh_jeans(353) * (ghz / 353) ** beta * planck(18) / planck(18, 353))
        assert lil["dust"].response(band, beta=beta)[0] == pytest.approx(direct, rel=1e-5)


@pytest.mark.parametrize("band", instrument_bands("wmap"), ids=lambda band: band.name)
def test_a_single_frequency_converts_as_astropy_does(band):
    frequency = band.frequency * u.GHz
    intensity = (1 * u.K).to(u.MJy / u.sr, u.thermodynamic_temperature(frequency, 2.7255 * u.K))
    assert 1 / band.cmb_per_mjy == pytest.approx(intensity.value)
    assert 1 / band.cmb_per_rj == pytest.approx(
        intensity.to_value(u.K, u.brightness_temperature(frequency))
    )


def test_a_top_hat_sees_a_line_as_its_width_over_the_bands():
    band = Band.at_frequency("narrow", 115.2712, bandwidth=0.1)
    velocity_width = 0.1 / 115.2712 * 299792.458
    assert band.line_response(115.2712) == pytest.approx(band.cmb_per_rj / velocity_width, rel=1e-5)
    assert band.line_response(230.538) == 0
    with pytest.raises(LildaskError, match=r"carries no response for a line at 115.3"):
        band.line_response(115.3)


@pytest.mark.parametrize(
    ("frequencies", "transmission", "message"),
    [
        ([90, 100, 110], [0, np.nan, 0], "NaN"),
        ([90, 100, 110], [0, 0, 0], "some transmission"),
        ([90, 100, 110], [-30, 1, -30], "linear scale"),
        ([9e10, 1e11, 1.1e11], [0, 1, 0], "frequency unit"),
    ],
)
def test_a_table_that_is_no_bandpass_is_refused(frequencies, transmission, message):
    with pytest.raises(LildaskError, match=message):
        Band.from_table("x", frequencies, transmission)


def test_band_names_take_any_case():
    assert find_band("WMAP/KA").name == "wmap/Ka"
    assert find_band("Planck/030").name == "planck-pr3/30"
    with pytest.raises(LildaskError, match="Did you mean 'planck-pr2'"):
        find_band("plank-pr2/100")
