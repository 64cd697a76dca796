"""A forecast's store and its page."""

import numpy as np
import pytest

import lildask
from lildask import LildaskError
from lildask.forecasting import forecast, open_forecast
from lildask.forecasting.pipeline import Pipeline
from lildask.report.forecast import forecast_html, plot_forecast, plot_r_histogram
from tests.support import galaxies

QUICK = {"index_nside": 1, "noise_simulations": 10, "r": 0.01}


@pytest.fixture(scope="module")
def maps():
    return galaxies.obeying(16, "so-sat", beams=0).compute()


def planned(maps, realizations, **changes):
    return forecast(maps, mask=galaxies.beyond(16), realizations=realizations, **QUICK | changes)


@pytest.fixture(scope="module")
def found(maps):
    return planned(maps, 6).compute()


def test_a_store_is_mended_and_extended_without_running_what_it_has(
    maps, found, tmp_path, monkeypatch
):
    store, run, original = tmp_path / "forecast.zarr", [], Pipeline.realization
    monkeypatch.setattr(Pipeline, "realization", lambda *a: run.append(a[1]) or original(*a))
    lildask.write(planned(maps, 3), store)
    assert sorted(run) == [0, 1, 2]
    (store / "r" / "c" / "1").unlink()
    with pytest.raises(LildaskError, match="damaged"):
        open_forecast(store).compute()
    lildask.write(planned(maps, 6), store, resume=True)
    assert sorted(run[3:]) == [1, 3, 4, 5]
    stored = open_forecast(store).compute()
    for name, array in found.items():
        np.testing.assert_array_equal(stored[name].transpose(*array.dims), array)
    for changes in ({"seed": 1}, {"marginalize": True}, {"knee": 0}, {"index_nside": 2}):
        with pytest.raises(LildaskError, match="Cannot resume"):
            lildask.write(planned(maps, 6, **changes), store, resume=True)


def test_only_the_same_forecast_is_resumed(tmp_path):
    def of(count, **compare):
        options = {"model": galaxies.FIXED, "noise_simulations": 10, "compare": compare}
        return forecast(galaxy, realizations=count, **options)

    galaxy, a, b = galaxies.obeying(8, "so-sat", beams=0).compute(), {"r": 0}, {"r": 1}
    both = of(2, a=a, b=b)
    pairs = [
        (both, of(3, b=b, a=a)),
        (both, of(2, a=b, b=a)),
        (both, both.assign(r=1000 * both["r"])),
        (both.sel(setting="a"), both.sel(setting="b")),
    ]
    for first, second in pairs:
        store = tmp_path / f"{first['r'].ndim}.zarr"
        lildask.write(first, store, resume=True)
        with pytest.raises(LildaskError, match="Cannot resume"):
            lildask.write(second, store, resume=True)


def test_the_page_gives_the_figures_in_words_and_keeps_names_as_text(maps):
    compare = {"_<b>$x^</b>": {}, "whole": {"index_nside": 0}}
    both = planned(maps, 3, compare=compare).compute()
    page, whole = forecast_html(both), both.sel(setting="whole")
    assert "<b>" not in page and "&lt;b&gt;$x^" in page
    assert page.count("data:image/png") == 4
    assert f"σ(r) = {1e3 * float(whole['r_sigma'][0]):.3g} × 10⁻³" in page
    assert f"<td>{1e3 * (float(whole['r'].mean()) - 0.01):.2f} ±" in page
    assert "knee at ℓ = 50" in page and "the whole sky" in page
    (noise,) = (line for line in plot_forecast(whole).axes[0].lines if line.get_label() == "noise")
    ell = whole["ell"]
    expected = whole["bb_noise"].mean("realization") * ell * (ell + 1) / (2 * np.pi) * 1e12
    np.testing.assert_allclose(noise.get_ydata(), expected)
    with pytest.raises(LildaskError, match="Pick one setting"):
        plot_forecast(both)
    names = [text.get_text() for text in plot_r_histogram(both).axes[0].get_legend().get_texts()]
    assert set(compare) < set(names)
    for selection in (0, slice(0, 0)):
        with pytest.raises(LildaskError, match="along `realization`"):
            forecast_html(both.isel(realization=selection))
