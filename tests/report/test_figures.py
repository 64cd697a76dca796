"""The curves, and the view of one pixel."""

import io

import healpy as hp
import numpy as np
import pytest
from matplotlib.figure import Figure

import lildask
from lildask.report.tables import spectrum_csv
from tests.support.holes import HOLES
from tests.support.processes import run


@pytest.fixture(scope="module")
def polarized():
    sky = lildask.simulate(16, seed=2, stokes="QU").compute()
    return sky, lildask.fit(sky).compute()


def curves(axes):
    found = {line.get_label(): line.get_ydata() for line in axes.lines}
    return found | {bars.get_label(): bars[0].get_ydata() for bars in axes.containers}


def words(figure):
    return "\n".join(text.get_text() for axes in figure.axes for text in axes.texts)


def test_a_pixel_shows_its_data_and_a_model_that_gives_back_chi2(fitted, sky):
    pixel = hp.ang2pix(16, 30, 5, nest=True, lonlat=True)
    figure = lildask.plot_pixel(fitted, sky, lon=30, lat=5)
    (above, below), own = map(curves, figure.axes), fitted.isel(pix=pixel)
    signal, variance = (sky[name].values[:, pixel] for name in ("signal", "variance"))
    np.testing.assert_allclose(np.array(above["data"], dtype=float), signal * 1e6, rtol=1e-6)
    np.testing.assert_allclose(above["cmb"], float(own["cmb"]) * 1e6, rtol=1e-6)
    pulls = (signal - above["sum"] / 1e6) / np.sqrt(variance)
    np.testing.assert_allclose(next(iter(below.values())), pulls, atol=1e-3)
    assert np.sum(pulls**2) == pytest.approx(float(own["chi2"]), abs=0.01)
    assert f"χ² {float(own['chi2']):.2f} for" in words(figure)
    assert f"Δχ² {float(own['co_delta_chi2']):.2f}" in words(figure)


def test_a_pixel_reads_one_chunk(fitted, sky):
    read = set()

    def watched(dataset):
        def note(values, block_id):
            read.add(block_id[-1])
            return values

        lazy = dataset.chunk(pix=64)
        return lazy.copy(
            data={k: v.data.map_blocks(note, meta=v.data._meta) for k, v in lazy.items()}
        )

    lildask.plot_pixel(watched(fitted), watched(sky), pixel=200)
    assert read == {3}


def test_a_pixel_of_q_and_u_or_without_data(polarized, holed, holed_sky):
    sky, fit = polarized
    figure = lildask.plot_pixel(fit, sky, pixel=1000)
    np.testing.assert_allclose(
        curves(figure.axes[1])["cmb"], fit["cmb"].values[1, 1000] * 1e6, 1e-6
    )
    hole = int(np.arange(holed.sizes["pix"])[HOLES][0])
    assert "Not fitted" in words(lildask.plot_pixel(holed, holed_sky, pixel=hole))


def test_a_pixel_needs_a_place_and_the_right_maps(fitted, sky):
    for place in ({}, {"lon": 3}, {"lon": 3, "lat": 95}, {"pixel": 3072}, {"pixel": 1, "lon": 0}):
        with pytest.raises(lildask.LildaskError, match=r"lat|pixels"):
            lildask.plot_pixel(fitted, sky, **place)
    with pytest.warns(lildask.LildaskWarning, match="not quite those"):
        lildask.plot_pixel(fitted, sky.assign(signal=sky["signal"] * 2), lon=0, lat=0)


def test_the_pixel_command_finds_the_maps_that_were_fitted(sky, tmp_path):
    lildask.write(sky, tmp_path / "sky.zarr")
    lildask.write(lildask.fit(lildask.open_maps(tmp_path / "sky.zarr")), tmp_path / "fit.zarr")
    output = run("pixel", "fit.zarr", "--lon", 30, "--lat", -5, "--plot", "p.png", cwd=tmp_path)
    pixel = hp.ang2pix(16, 30, -5, nest=True, lonlat=True)
    assert f"Pixel {pixel} of nside 16" in output
    assert f"{sky['signal'].values[6, pixel] * 1e6:.5g}" in output
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_histogram_shows_every_pixel(fitted):
    chi2 = fitted["chi2"].where(fitted["pix"] != 7, 3e6)
    figure = lildask.plot_chi2_histogram(lildask.chi2_histogram(fitted.assign(chi2=chi2)))
    for axes in figure.axes:
        shares, edges, _ = axes.patches[0].get_data()
        assert np.sum(shares * np.diff(np.log10(edges))) == pytest.approx(1)
        assert 3e6 < axes.get_xlim()[1] < 1e8
        assert axes.get_ylim()[0] < shares[shares > 0].min()


def test_every_plot_draws_on_the_axes_that_it_is_given(fitted, sky, polarized):
    for plot, *arguments in (
        (lildask.plot_chi2_histogram, lildask.chi2_histogram(fitted)),
        (lildask.plot_error_pdf, lildask.normalized_error_pdf(fitted, sky)),
        (lildask.plot_spectrum, lildask.power_spectrum(polarized[1])),
        (lambda *both, ax: lildask.plot_pixel(*both, pixel=5, ax=ax), *polarized[::-1]),
    ):
        other, axes = Figure().subplots(1, 2)
        assert plot(*arguments, ax=axes) is axes.figure
        assert axes.lines
        assert not other.lines


def test_polarized_spectra_are_drawn_with_errors_and_written_side_by_side(polarized):
    spectra = lildask.power_spectrum(polarized[1], bin_width=6).compute()
    panels = lildask.plot_spectrum(spectra).axes
    assert [axes.get_title() for axes in panels] == ["EE", "BB", "EB"]
    own = spectra.sel(spectrum="EB")
    bars = np.array(panels[2].collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(bars.mean(axis=1), own["dl"] * 1e12, rtol=1e-6)
    np.testing.assert_allclose(np.ptp(bars, axis=1), 2e12 * own["dl_sigma"], rtol=1e-6)
    table = np.genfromtxt(io.StringIO(spectrum_csv(spectra)), delimiter=",", names=True)
    assert len(table.dtype.names) == 3 + 3 * 4 + 2  # the last two state the beam and the unit
    np.testing.assert_allclose(table["cl_sigma_BB"], spectra["cl_sigma"].sel(spectrum="BB"), 1e-7)
