"""Channels beyond 1500 GHz, which are kept in MJy/sr."""

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.physical_models import BlackBody

import lildask
from lildask import Band, LildaskError
from lildask.inputs.tables import read_bandpass
from tests.support.files import write_run_file

DUST = lildask.component(
    "dust",
    "modified_blackbody",
    reference="353 GHz",
    beta={"min": 1, "max": 2.5},
    temperature={"min": 10, "max": 35},
)
MODEL = lildask.Model(DUST)


def dust(ghz, beta, temperature):
    """MJy/sr, 0.3 at 353 GHz, from astropy's blackbody."""
    planck = BlackBody(temperature * u.K)
    return 0.3 * (ghz / 353) ** beta * (planck(ghz * u.GHz) / planck(353 * u.GHz)).value


def observed(ghz, temperature, nside=8):
    clean = dust(ghz, 1.6, temperature)
    noise = np.random.default_rng(2).normal(size=(len(ghz), 12 * nside**2))
    sky = clean[:, None] * np.linspace(1, 3, noise.shape[1])
    return sky * (1 + noise / 100), sky / 100


def arrays(signal, sigma, ghz, unit="MJy/sr"):
    return lildask.from_arrays(signal, sigma=sigma, unit=unit, ordering="nested", bands=ghz)


@pytest.mark.parametrize(
    ("far", "temperature"), [([2998.0], 20), ([2998.0], 14), ([1249.0, 2141, 4997], 26)]
)
def test_dust_temperature_and_its_sigma_are_recovered(far, temperature):
    ghz = np.array([353, 545, 857, *far])
    fit = lildask.fit(arrays(*observed(ghz, temperature), ghz), model=MODEL).compute()
    # The Fisher matrix of ln A, β and T, for errors of 1%.
    slope = np.log(dust(ghz, 1.6, temperature + 1e-3) / dust(ghz, 1.6, temperature)) / 1e-3
    design = 100 * np.array([np.ones_like(ghz), np.log(ghz / 353), slope])
    expected = np.sqrt(np.linalg.inv(design @ design.T)[2, 2])
    found = fit["dust_temperature"].values
    assert found.mean() == pytest.approx(temperature, abs=4 * expected / found.size**0.5)
    assert found.std() == pytest.approx(expected, rel=0.08)
    assert fit["dust_temperature_sigma"].median() == pytest.approx(expected, rel=0.01)


def test_any_unit_but_the_cmbs_gives_mjy():
    ghz = np.array([857, 2998.0])
    signal, sigma = observed(ghz, 20, nside=2)
    in_rj = (u.MJy / u.sr).to(u.uK, 1, u.brightness_temperature(ghz * u.GHz))
    maps = arrays(signal * in_rj[:, None], sigma * in_rj[:, None], ["857 GHz", "100 um"], "uK_RJ")
    np.testing.assert_allclose(maps["signal"][1], signal[1], rtol=1e-4)
    np.testing.assert_allclose(maps["variance"][1], sigma[1] ** 2, rtol=1e-3)
    with pytest.raises(LildaskError, match="CMB is dark at 2998 GHz"):
        arrays(signal, sigma, ghz, ["MJy/sr", "K"])
    band = Band.at_frequency("100 µm", 100 * u.um)
    per_cmb = u.K.to(u.MJy / u.sr, 1, u.thermodynamic_temperature(100 * u.um, 2.7255 * u.K))
    assert lildask.component("cmb", "cmb").response([band]) == pytest.approx(
        per_cmb, rel=1e-9, abs=0
    )


def test_the_maps_keep_their_unit_through_stores_files_and_arrays(tmp_path):
    ghz = np.array([217, 353, 545, 857, 2998.0, 4997])
    signal, sigma = observed(ghz, 20, nside=4)
    model = MODEL.plus(lildask.component("cmb", "cmb"))
    maps = arrays(signal, sigma, ghz).compute()
    fit = lildask.fit(maps, model=model).compute()
    lildask.write(maps, tmp_path / "maps.zarr")
    lildask.export(maps, tmp_path / "fits")
    bands = [Band.from_dict(band) for band in maps.attrs["bands"]]
    for again in (
        lildask.open_maps(tmp_path / "maps.zarr"),
        lildask.open_maps(tmp_path / "fits"),
        lildask.from_arrays(maps["signal"], maps["variance"], ordering="nested", bands=bands),
    ):
        assert again.attrs["bands"] == maps.attrs["bands"]
        np.testing.assert_allclose(again["signal"][4:], signal[4:], rtol=1e-6)
        np.testing.assert_allclose(again["variance"], maps["variance"], rtol=1e-6)
    assert lildask.open_map(maps["signal"].isel(channel=4)).attrs["units"] == "MJy/sr"
    assert lildask.open_map(maps["signal"].isel(channel=0)).attrs["units"] == "K_CMB"
    for other in (maps["signal"], maps["signal"].values):
        weighted = lildask.apply_weights(fit, maps, to=other)
        np.testing.assert_allclose(weighted["dust"], fit["dust"], rtol=1e-3)


@pytest.mark.parametrize(("micron", "column"), [(60, 7), (100, 8), (140, 9), (240, 10)])
def test_dirbes_numbered_responses(shared_data, micron, column):
    path, centre = shared_data / "bandpasses" / "dirbe_spectral_response.dat", 299792.458 / micron
    band = read_bandpass(path, "a", frequency=centre)
    assert band == read_bandpass(path, "a", frequency=centre, extension=str(column))
    table = np.loadtxt(path, skiprows=15)
    table = table[table[:, 0] > 30]
    ghz, passed = 299792.458 / table[:, 0], table[:, column]
    quoted = np.trapezoid(passed * dust(ghz, 1.6, 20), ghz) / np.trapezoid(
        passed * centre / ghz, ghz
    )
    amplitude = 0.3 * (u.MJy / u.sr).to(u.K, 1, u.brightness_temperature(353 * u.GHz))
    reading = amplitude * DUST.response([band], beta=1.6, temperature=20)
    assert reading / band.per_mjy == pytest.approx(quoted, rel=1e-5)
    with pytest.raises(LildaskError, match="`bandpass_extension` to one of: 1, 2, 3"):
        read_bandpass(path, "a")


def test_the_real_240_micron_map_loses_no_pixel(shared_data, tmp_path):
    common = {"unit": "MJy/sr", "fwhm": "1 deg"}
    dirbe = {
        "file": shared_data / "ancillary" / "d240_dgsm_128_1deg.fits",
        "bandpass": shared_data / "bandpasses" / "dirbe_spectral_response.dat",
        "frequency": "240 um",
        "sigma": "0.5 MJy/sr",
    }
    files = {545: "ancillary/p545*", 857: "planck-pr2/*857*"}
    planck = [
        {"file": next(shared_data.glob(name)), "band": f"planck/{ghz}", "sigma": "0.05 MJy/sr"}
        for ghz, name in files.items()
    ]
    channels = [keys | common for keys in (*planck, dirbe)]
    run = write_run_file(tmp_path / "run.toml", *channels, subtract_cib=False)
    model = lildask.Model(lildask.component(**DUST.spec | {"beta": 1.6}))
    fit = lildask.fit(lildask.open_maps(run), model=model).compute()
    assert fit["dust"].notnull().all() and (fit["dof"] == 1).all()
    bright = fit["dust"] > fit["dust"].quantile(0.8)
    assert 16 < fit["dust_temperature"].where(bright).median() < 22
