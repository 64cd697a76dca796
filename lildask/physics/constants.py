"""Physical constants, and the blackbody functions built from them. Frequencies are in GHz."""

import numpy as np
from numpy.typing import ArrayLike

from lildask._typing import Floats

# Exact in the SI.
PLANCK = 6.62607015e-34
BOLTZMANN = 1.380649e-23
LIGHT_SPEED = 299792458.0

T_CMB = 2.7255
#: K_CMB, and the Galactic longitude and latitude in degrees.
SOLAR_DIPOLE = (3362e-6, 264.02, 48.25)
KELVIN_PER_GHZ = PLANCK * 1e9 / BOLTZMANN
GHZ_PER_INVERSE_CM = LIGHT_SPEED / 1e7

_CO_LADDER = (115.2712, 230.538, 345.796, 461.0408, 576.2679, 691.4731, 806.6518, 921.7997)

#: Rest frequencies of the lines whose response every band carries.
LINES = {
    **{f"CO {upper}-{upper - 1}": ghz for upper, ghz in enumerate(_CO_LADDER, start=1)},
    "13CO 1-0": 110.2014,
    "13CO 2-1": 220.3987,
    "13CO 3-2": 330.588,
    "HCN 1-0": 88.6316,
    "HCO+ 1-0": 89.1885,
    "CS 2-1": 97.981,
    "CI 1-0": 492.1607,
    "CI 2-1": 809.342,
}


def rj_per_cmb(frequency: ArrayLike) -> Floats:
    """K_RJ per K_CMB at one frequency: x² eˣ / (eˣ − 1)², with x = hν / kT_CMB."""
    x = KELVIN_PER_GHZ * np.asarray(frequency, dtype=float) / T_CMB
    return x**2 * np.exp(-x) / np.expm1(-x) ** 2


def mjy_per_rj(frequency: ArrayLike) -> Floats:
    """MJy/sr per K_RJ at one frequency: 2kν² / c²."""
    hertz = 1e9 * np.asarray(frequency, dtype=float)
    return 2 * BOLTZMANN * hertz**2 / LIGHT_SPEED**2 * 1e20
