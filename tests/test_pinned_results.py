"""Every method gives the numbers in pinned_results.json, to rounding.

Other tests say whether those are right. This one says that a change of structure or of speed left
them alone. After a change that is meant to move them: ``python -m tests.test_pinned_results NAME``.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import lildask

PINS = Path(__file__).with_name("pinned_results.json")
POLARIZED = {"stokes": "QU", "instrument": "litebird"}
CASES = {
    "bounded": ({"splits": True}, {}),
    "numpy": ({}, {"engine": "numpy", "model": "sz-or-co"}),
    "paper": ({}, {"method": "paper"}),
    "patches": ({}, {"index_nside": 4}),
    "spanning": (POLARIZED, {"model": "dust-sync", "index_nside": {"sync_beta": 0}}),
    "polarized": (POLARIZED, {"model": "dust-sync"}),
    "multiscale": ({"beams": True}, {"method": "multiscale"}),
}


def results(case):
    """For each variable, its count of values, their rms, and their mean under a rough weight."""
    sky, settings = CASES[case]
    fit = lildask.fit(lildask.simulate(16, seed=5, **sky), **settings).compute()
    found = {}
    for name, array in fit.items():
        values = array.values.astype(float).ravel()
        weighted = (values * np.cos(np.arange(values.size)))[np.isfinite(values)]
        numbers = np.sqrt(np.mean(weighted**2)), weighted.mean()
        found[name] = [weighted.size, *(float(f"{number:.7g}") for number in numbers)]
    del found["iterations"]  # a step more or less is rounding too
    return found


@pytest.mark.parametrize("case", CASES)
def test_results_are_as_pinned(case):
    found = results(case)
    for name, (count, rms, mean) in json.loads(PINS.read_text())[case].items():
        assert found[name][0] == count, name
        assert found[name][1:] == pytest.approx([rms, mean], abs=1e-4 * rms), name


if __name__ == "__main__":
    pins = json.loads(PINS.read_text()) | {case: results(case) for case in sys.argv[1:]}
    cases = [
        f' "{case}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(numbers)}' for name, numbers in pinned.items())
        + "\n }"
        for case, pinned in pins.items()
    ]
    PINS.write_text("{\n" + ",\n".join(cases) + "\n}\n")
