"""The SACC file, as the sacc library reads it back."""

import sys

import numpy as np
import pytest
import sacc

import lildask
from lildask import LildaskError
from tests.support.band_powers import correlated_skies, tapered_cut


def spectra_of(kind):
    rows, views = {"T": 0, "P": slice(1, 3)}, correlated_skies(1, 16, noise=0.3)[0][:, 0]
    maps = [view[rows[letter]] for view, letter in zip(views, kind, strict=False)]
    options = {"mask": tapered_cut(), "beam": "2 deg", "purify": "P" in kind, "unit": "K_CMB"}
    return lildask.power_spectrum(*maps, **options)


@pytest.mark.parametrize(
    ("kind", "types", "spins"),
    [
        ("T", ["cl_00"], [0]),
        ("PT", ["cl_0e", "cl_0b"], [0, 2]),
        ("P", ["cl_ee", "cl_bb", "cl_eb"], [2]),
        ("PP", ["cl_ee", "cl_bb", "cl_eb", "cl_be"], [2, 2]),
    ],
)
def test_sacc_reads_back_the_band_powers_their_covariance_and_their_windows(
    kind, types, spins, tmp_path
):
    spectra = spectra_of(kind).compute()
    lildask.export(spectra, tmp_path / "spectra.sacc")
    file = sacc.Sacc.load_fits(str(tmp_path / "spectra.sacc"))
    count, bins = len(types), spectra.sizes["ell"]
    assert [tracer.spin for tracer in file.tracers.values()] == spins
    assert (file.metadata["units"], file.metadata["beam_divided_out"]) == ("K_CMB^2", "2 deg")
    np.testing.assert_array_equal(file.mean, spectra["cl"].values.ravel())
    np.testing.assert_array_equal(
        file.covariance.dense.ravel(), spectra["covariance"].values.ravel()
    )
    assert (
        np.linalg.eigvalsh(file.covariance.dense / np.outer(*[spectra["cl_sigma"]] * 2)).min() > 0
    )
    windows = spectra["window"].values.reshape(count, bins, count, -1)
    for k, name in enumerate(types):
        ell, cl, rows = file.get_ell_cl(name, *file.get_tracer_combinations()[0], return_ind=True)
        np.testing.assert_array_equal(ell, spectra["ell"])
        np.testing.assert_array_equal(cl, spectra["cl"].values.reshape(count, -1)[k])
        np.testing.assert_array_equal(file.get_bandpower_windows(rows).weight.T, windows[k, :, k])
        others = file.data[rows[0]].get_tag("window").weight.T[bins:]
        np.testing.assert_array_equal(
            others.ravel(), np.delete(windows[k], k, 1).swapaxes(0, 1).ravel()
        )


def test_a_selection_takes_its_part_of_the_covariance(tmp_path):
    spectra = spectra_of("P").compute()
    lildask.export(spectra.sel(spectrum="BB", ell=slice(10, None)), tmp_path / "bb.sacc")
    file = sacc.Sacc.load_fits(str(tmp_path / "bb.sacc"))
    np.testing.assert_array_equal(file.mean, spectra["cl"][1, 1:])
    np.testing.assert_array_equal(file.covariance.dense, spectra["covariance"][1, 1:, 1, 1:])


def test_without_the_library_the_message_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sacc", None)
    with pytest.raises(LildaskError, match="`sacc` extra"):
        lildask.export(spectra_of("T"), tmp_path / "spectra.sacc")
