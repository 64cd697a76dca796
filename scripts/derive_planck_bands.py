"""Reduce Planck's bandpass tables to the quadrature rules that lildask ships.

Usage: python scripts/derive_planck_bands.py FOLDER

FOLDER holds planck<year>_bandpass<band>.csv, the band averages of each release's instrument model.
"""

import json
import sys
from pathlib import Path

import numpy as np

from lildask.physics.bands import Band
from lildask.physics.constants import GHZ_PER_INVERSE_CM

RELEASE_YEARS = {"pr1": 2013, "pr2": 2015, "pr3": 2018, "pr4": 2021}
# Reference frequency (GHz) and beam (arcmin; instrument models LFI R3.31 and HFI R1.10).
BANDS = {
    30: (28.4, 32.29),
    44: (44.1, 27.00),
    70: (70.4, 13.22),
    100: (100.0, 9.66),
    143: (143.0, 7.27),
    217: (217.0, 5.01),
    353: (353.0, 4.86),
    545: (545.0, 4.84),
    857: (857.0, 4.63),
}
TARGET = Path(__file__).parents[1] / "lildask" / "physics" / "planck_bands.json"


def derive(folder: Path, release: str, label: int) -> Band:
    path = folder / f"planck{RELEASE_YEARS[release]}_bandpass{label:03d}.csv"
    grid, transmission = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2), unpack=True)
    if label < 100:
        transmission = transmission / grid**2  # LFI's tables apply to brightness temperature
    else:
        grid = grid * GHZ_PER_INVERSE_CM
    frequency, fwhm = BANDS[label]
    name = f"planck-{release}/{label}"
    return Band.from_table(name, grid, transmission, frequency=frequency, fwhm=fwhm)


def main(folder: Path) -> None:
    bands = [derive(folder, release, label) for release in RELEASE_YEARS for label in BANDS]
    rows = ",\n".join(json.dumps(band.to_dict()) for band in bands)
    credit = "Derived from the bandpasses of ESA and the Planck Collaboration."
    TARGET.write_text(f'{{"credit": "{credit}", "bands": [\n{rows}\n]}}\n', encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
