"""What the simulated Galaxy reads in each band, and its truth in the terms of the `lil` model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lildask.physics.bands import Band
from lildask.physics.constants import Floats
from lildask.physics.model import Component, nearest_band
from lildask.physics.model_spec import component
from lildask.physics.presets import resolve_model
from lildask.simulation import galaxy
from lildask.sphere.pixels import Array

TRUTHS = ("lowfreq", "dust", "co", "lowfreq_beta", "dust_beta")
_POLARIZED_SHARE = {"synchrotron": 0.2, "dust": 0.1}


@dataclass(frozen=True)
class Emission:
    """Band responses, with indices along the later axes. Called, it paints a run of pixels."""

    nside: int
    exact: bool
    polarized: bool
    bands: tuple[Band, ...]
    synchrotron: Floats
    dust: Floats
    free_free: Floats
    spinning_dust: Floats
    co: Floats

    def __call__(self, first: Array, *fields: Array) -> Array:
        """Shaped (stokes, row, pixel): the foreground in each band, and then `TRUTHS`."""
        named = dict(zip(galaxy.FIELDS | galaxy.POLARIZED_FIELDS, fields, strict=False))
        sky = galaxy.describe(self.nside, int(first[0]), named)
        level = sky["dust_level"]
        responses = {
            "lowfreq": self.synchrotron.take(sky["synchrotron_level"], axis=1),
            "dust": self.dust.take(
                level if self.exact else level * galaxy.LEVELS + sky["temperature_level"], axis=1
            ),
        }
        truth = {
            "lowfreq": sky["synchrotron"] + sky["free_free"] + sky["spinning_dust"],
            "dust": sky["dust"],
            "co": sky["co"],
            "lowfreq_beta": galaxy.SYNCHROTRON_BETA[sky["synchrotron_level"]],
            "dust_beta": galaxy.DUST_BETA[level],
        }
        if self.polarized:
            return self._polarization(sky, named["angle"], responses, truth)
        if self.exact:
            foreground = self._obeying_model(responses, truth)
        else:
            foreground = sky["synchrotron"] * responses["lowfreq"] + sky["dust"] * responses["dust"]
            for name in ("free_free", "spinning_dust", "co"):
                foreground += sky[name] * getattr(self, name)[:, None]
        return np.vstack([foreground, *truth.values()], dtype=np.float32)[None]

    def _polarization(self, sky: Any, field: Array, responses: Any, truth: Any) -> Array:
        rows = []
        for turn in (np.cos, np.sin):
            for name, source, twist in (("lowfreq", "synchrotron", 1.0), ("dust", "dust", 1.3)):
                share = _POLARIZED_SHARE[source] * sky["depolarization"]
                truth[name] = (
                    share * sky[source] * turn(twist * field * (0.4 + sky["depolarization"]))
                )
            foreground = sum(truth[name] * response for name, response in responses.items())
            rows.append(np.vstack([foreground, *truth.values()], dtype=np.float32))
        return np.stack(rows)

    def _obeying_model(self, responses: Any, truth: Any) -> Array:
        """Equation 1 with its faint rules. Amplitudes in `truth` are moved off their thresholds.

        Hiding one component shifts the other's test a little, so a pixel right at a threshold
        would obey neither regime.
        """

        def total() -> Array:
            return truth["co"] * self.co[:, None] + sum(truth[n] * r for n, r in responses.items())

        model = resolve_model("lil")
        rules = {name: rule for name in responses if (rule := self._rule(model[name]))}
        for name, (pair, threshold, _) in rules.items():
            near = np.abs(np.subtract(*total()[pair]) / threshold - 1) < 0.08
            truth[name] = np.where(near, 0.8 * truth[name], truth[name])
        seen = total()
        for name, (pair, threshold, hidden) in rules.items():
            responses[name][np.ix_(hidden, np.subtract(*seen[pair]) <= threshold)] = 0
        return total()

    def _rule(self, part: Component) -> tuple[list[Any], float, list[bool]] | None:
        assert part.faint is not None
        pair = [nearest_band(self.bands, frequency) for frequency in part.faint.channels]
        low, high = part.faint.visible
        hidden = [not low <= band.frequency <= high for band in self.bands]
        return None if None in pair else (pair, part.faint.threshold, hidden)


def tabulate_emission(
    nside: int, bands: Sequence[Band], *, exact: bool, polarized: bool
) -> Emission:
    """Integrate each law over the bands, at every level of its indices."""
    lil = resolve_model("lil")
    dust = {"beta": galaxy.DUST_BETA}
    if not exact:
        dust = {"beta": galaxy.DUST_BETA[:, None], "temperature": galaxy.DUST_TEMPERATURE}
    spinning = component("spinning", "spinning_dust", reference="30 GHz", peak="22 GHz", width=0.5)
    return Emission(
        nside,
        exact,
        polarized,
        tuple(bands),
        lil["lowfreq"].response(bands, beta=galaxy.SYNCHROTRON_BETA),
        lil["dust"].response(bands, **dust).reshape(len(bands), -1),
        component("free", "free_free", reference="30 GHz").response(bands),
        spinning.response(bands),
        lil["co"].response(bands),
    )
