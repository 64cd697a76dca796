"""One sky from end to end, on plain arrays: draw it, fit it, and take its B modes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.errors import LildaskError
from lildask.forecasting.bandpowers import Binning, BModes
from lildask.forecasting.observing import Channels, Noise, draw_alm
from lildask.forecasting.scales import Scales
from lildask.forecasting.searching import Search
from lildask.physics.bands import Band
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from lildask.physics.model import Model
from lildask.sphere import harmonics
from lildask.sphere.pixels import nside_of_map

# The random streams of one seed.
_REALIZATIONS, _SIMULATIONS, _VARIANCES = 5, 6, 7
# The weights in pixels are those for this multipole, where tensors stand out best.
_PIVOT = 80


@dataclass(frozen=True)
class Design:
    """What a forecast knows before it reads a pixel. `model` is that of Q and U."""

    channels: Channels
    bands: tuple[Band, ...]
    model: Model
    cmb: str  # the name of that component
    r: float
    seed: int
    edges: Array  # of the bins that are reported
    reach: int  # the last ℓ of the CMB, and of the modes


class Simulation(NamedTuple):
    """What one noise simulation tells. The first two are modes, and the rest masked spectra."""

    output: Array
    error: Array  # the output less the true CMB
    leakage: Floats  # of the CMB's E into B
    control: Floats  # the B of a plainer noise, made of the same random numbers
    control_mean: Floats


class Pipeline:
    """All that the skies of one forecast share. Each depends only on the seed and its number."""

    def __init__(
        self, design: Design, fitter: Any, galaxy: Array, noise: tuple[Array, Array], mask: Array
    ) -> None:
        """`noise` is the variance and the QU covariance, which are 0 where `mask` must be."""
        self.design, self.fitter, self.nside = design, fitter, nside_of_map(mask)
        self.sky_fraction = float(np.mean(mask**2) ** 2 / np.mean(mask**4))
        self.modes = BModes(mask, design.reach)
        self.galaxy = design.channels.smooth(galaxy)
        self.noise = Noise(design.channels, *noise, mask)
        lmax = design.edges[-1] - 1
        self._pivot = max(min(_PIVOT, lmax * 2 // 3), 2)
        rng = np.random.default_rng([design.seed, _VARIANCES])
        self.search = Search(fitter, self.noise, design.channels.noise_shapes, noise, mask, rng)
        share = self.noise.spectra[:, self._pivot] / self.noise.level * mask.size / (4 * np.pi)
        self.variance, self.covariance = (part * share[:, None].astype("f4") for part in noise)

        squared_beam = design.channels.beam[: design.reach + 1] ** 2
        self._cmb_spectra = cmb_spectra(design.reach, design.r)[1:3] * squared_beam
        # Past the tensors' end, a level spectrum is what is sought.
        tensors = np.maximum(tensor_spectra(design.reach)[2], 1e-22) * squared_beam
        typical = self.variance.mean(axis=0) @ mask**2 / np.sum(mask**2, dtype=float)
        spectra = self.noise.spectra[:, : design.reach + 1]
        sky = np.array([tensors, self._cmb_spectra[1]])[:, : lmax + 1]
        self.scales = Scales.of(self._typical_mixing(mask), typical, spectra, sky)
        self._filters = self.scales.filters.astype(np.float32)[:, self.modes.degrees]

        self._control_spectrum = (self.scales.weights**2 * spectra).sum(axis=0)
        squares = self.scales.weights[:, self._pivot] ** 2
        relative = squares @ self.variance.mean(axis=0) / (squares @ typical)
        self._control_depth = np.sqrt(relative, dtype=np.float32)

        coupling = self.modes.coupling
        #: (masked ℓ, true ℓ)
        self.response = coupling * squared_beam
        total = coupling @ (self._cmb_spectra[1] + self._control_spectrum)
        self.binning = Binning.of(design.edges, self.response, coupling @ tensors, total)

    def realization(self, number: int) -> Floats:
        """The band powers of the fitted CMB, of its noise, and of the foreground left in it."""
        rng = np.random.default_rng([self.design.seed, _REALIZATIONS, number])
        cmb = harmonics.synthesise(draw_alm(rng, self._cmb_spectra), self.nside)
        noise = self.noise.draw(rng)[0]
        signal = self.galaxy + noise + cmb[:, None]
        output, foreground = self._separate(signal, signal, self.galaxy)
        # The weights are linear, and pass the CMB whole.
        parts = output, output - foreground - self.modes.of(cmb), foreground
        return self.binning.bandpowers(np.array([self.modes.spectrum(part) for part in parts]))

    def simulation(self, number: int) -> Simulation:
        """A sky that is no realization, and whose true CMB may be used."""
        rng = np.random.default_rng([self.design.seed, _SIMULATIONS, number])
        alm = draw_alm(rng, self._cmb_spectra)
        e, b = (
            harmonics.synthesise(alm * row[:, None], self.nside) for row in np.eye(2, dtype="f4")
        )
        noise, sources = self.noise.draw(rng)
        signal = self.galaxy + noise + (e + b)[:, None]
        (output,) = self._separate(signal, signal)
        leaked = self.modes.of(e)
        return Simulation(
            output,
            output - leaked - self.modes.of(b),
            self.modes.spectrum(leaked),
            self._control(self.noise.combined(sources, self.scales.weights)),
            self._control_mean(rng),
        )

    def template(self) -> Floats:
        """The band powers of the Galaxy, in the channel that the CMB leans on most."""
        channel = self.scales.weights[:, self._pivot].argmax()
        return self.binning.bandpowers(self.modes.spectrum(self.modes.of(self.galaxy[:, channel])))

    def _separate(self, signal: Array, *maps: Array) -> list[Array]:
        """The B modes of the CMB that the fit of `signal` finds in each of `maps`."""
        found = self.search.fit(signal)
        separated = []
        for part in self.fitter.apply_weights(found, self.variance, self.covariance, to=maps):
            modes = self.modes.of(part[self.design.cmb])
            mixed = self.scales.mixtures.astype(np.float32) @ part["residual"]
            for k, own in enumerate(self._filters):
                modes += own * self.modes.of(mixed[:, k])
            separated.append(modes)
        if not np.isfinite(separated).all():
            raise LildaskError(
                "The fit left some pixels of the mask without a CMB. Do the labels of "
                "`index_nside`, and any maps of fixed indices, cover all that the mask keeps?"
            )
        return separated

    def _typical_mixing(self, mask: Array) -> Floats:
        """(channel, component) with the CMB first, at the Galaxy's median indices."""
        found = self.search.fit(self.galaxy)
        columns = []
        for part in sorted(self.design.model.components, key=lambda c: c.name != self.design.cmb):
            seen = {p.name: found[f"{part.name}_{p.name}"][mask > 0] for p in part.varying}
            known = {name: v[np.isfinite(v)] for name, v in seen.items() if np.isfinite(v).any()}
            medians = {name: float(np.median(values)) for name, values in known.items()}
            columns.append(part.response(self.design.bands, **medians))
        return np.stack(columns, axis=1)

    def _control(self, alm: Array) -> Floats:
        if self.noise.is_even:
            alm[0] = 0  # whose B has a mean that is known exactly
        noise = harmonics.synthesise(alm, self.nside) * self._control_depth
        return self.modes.spectrum(self.modes.of(noise))

    def _control_mean(self, rng: np.random.Generator) -> Floats:
        """Exact for even noise, and otherwise from draws that need no channels and no fit."""
        if self.noise.is_even:
            return self.modes.coupling @ self._control_spectrum
        spectra, count = np.tile(self._control_spectrum, (2, 1)), min(1024 // self.nside + 4, 32)
        return np.mean([self._control(draw_alm(rng, spectra)) for _ in range(count)], axis=0)
