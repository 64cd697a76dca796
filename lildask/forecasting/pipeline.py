"""One sky from end to end, on plain arrays: fit it, and take its B modes.

An observed sky and a simulated one go through the same `Pipeline`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lildask._typing import Array, Floats
from lildask.analysis.leftover import LeftoverTest
from lildask.errors import LildaskError, warn_from_task
from lildask.forecasting.cleaning import Cleaned, MultiscaleCleaner, PixelCleaner, Scales
from lildask.forecasting.skies import Channels, Noise, draw_alm, galaxy_in, miscalibrated
from lildask.physics.bands import Band
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from lildask.physics.model import Model
from lildask.separation.arrays import ArrayFitter
from lildask.separation.multiscale import MultiscaleFitter
from lildask.solver.observations import is_valid
from lildask.sphere import harmonics
from lildask.sphere.coupling import Weighting, mode_coupling
from lildask.sphere.pixels import BEYOND_ANY_SKY, nside_of_map
from lildask.sphere.pseudo_cl import Master

#: Where the estimate starts on a small sky, which is a ground-based experiment's.
SMALL_SKY_LMIN = 30
_SMALL_SKY = 0.25
#: The first simulations of a measurement tell what its residuals should be like.
TESTED_SIMULATIONS = 10
# The random streams of one seed.
_REALIZATIONS, _SIMULATIONS, _VARIANCES, _CALIBRATIONS, _PILOT = 5, 6, 7, 8, 9
# The weights in pixels are those for this multipole, where tensors stand out best.
_PIVOT = 80


@dataclass(frozen=True)
class Design:
    """What is known before a pixel is read. `model` is that of Q and U."""

    channels: Channels
    bands: tuple[Band, ...]
    model: Model
    cmb: str  # the name of that component
    r: float
    lensing: float
    seed: int
    lmin: int | None
    edges: Array  # of the bins that are reported
    reach: int  # the last ℓ of the CMB, and of the modes

    def spectra(self) -> Floats:
        """EE and BB of the simulated CMB, before any beam."""
        scalars = cmb_spectra(self.reach)[1:3] * [[1], [self.lensing]]
        return scalars + self.r * tensor_spectra(self.reach)[1:3]


class BModes:
    """The purified B of `power_spectrum` up to `reach`, as real vectors that are sorted by ℓ.

    The products of two such *modes*, summed over one ℓ, are their masked cross spectrum.
    """

    def __init__(self, mask: Array, reach: int) -> None:
        # Iterating the transforms would not make them any purer.
        self.weighting = Weighting(mask, reach, purify=True, iterations=0)
        degrees = harmonics.degrees(reach)
        self._order = np.argsort(degrees, kind="stable")
        twins = np.where(np.arange(len(degrees)) > reach, 2, 1)  # m above 0 stands also for −m
        self._scale = np.sqrt(twins / (2 * degrees + 1), dtype=np.float32)
        #: ℓ of each entry of a vector of modes
        self.degrees = degrees[self._order].repeat(2)
        #: (masked ℓ, true ℓ): the mean masked BB is this times the sky's
        self.coupling = mode_coupling(mask, reach, ("BB",), purify=True)["BB", "BB"]

    def of(self, maps: Array) -> Array:
        b = self.weighting.transform(maps)[1] * self._scale
        return b.astype(np.complex64, copy=False).take(self._order).view(np.float32)


class Binning:
    """Band powers by the MASTER of `power_spectrum`, with each ℓ weighted by what it tells of r.

    Purifying pours small scales into the lowest multipoles, which would drown a plain mean.
    """

    def __init__(self, edges: Array, modes: BModes, beam: Floats, signal: Floats, total: Floats):
        """Weighted to find the spectrum `signal` within `total`. Both have been through `beam`."""
        count, end = len(edges) - 1, len(beam)
        # Power above the last bin is solved for too, since the mask couples it in.
        edges = np.unique([*edges, *range(edges[-1], end, int(np.diff(edges).max())), end])
        signal, total, weight = modes.coupling @ signal, modes.coupling @ total, np.zeros(end)
        weight[2:] = ((2 * np.arange(end) + 1) * signal)[2:] / total[2:] ** 2
        weight[2:] /= np.add.reduceat(weight, edges[:-1]).repeat(np.diff(edges))
        self._master = Master.of({("BB", "BB"): modes.coupling}, edges, count, weight)
        self._master = self._master.with_beam(beam)
        self._unmixing, self._degrees = self._master.unmixing[0, :, 0], modes.degrees

    def of_masked(self, spectrum: Floats) -> Floats:
        return self._master.bandpowers(spectrum[None])[0]

    def of_sky(self, spectrum: Floats) -> Floats:
        """The mean band powers of a sky with this BB."""
        return self._master.windows[0, :, 0] @ spectrum

    def of_modes(self, first: Array, second: Array | None = None) -> Floats:
        """Of one map, or across two."""
        products = np.multiply(first, first if second is None else second, dtype=float)
        return self.of_masked(np.bincount(self._degrees, products).astype(float))

    def crossed(self, first: Array, second: Array | None = None) -> Floats:
        """(map, map, bin): across every pair of modes from two stacks, or from one."""
        second = first if second is None else second
        ends = np.searchsorted(self._degrees, self._master.edges)
        weight = self._master.weight[self._degrees]
        sums = [
            (first[:, part] * weight[part]) @ second[:, part].T
            for part in map(slice, ends, ends[1:])
        ]
        return np.stack(sums, axis=-1) @ self._unmixing.T


class Analysed(NamedTuple):
    """A sky after its fit. With halves, it is their mean, or half their difference."""

    modes: Array  # of the CMB
    cmb: Array
    residual: Array


class Simulation(NamedTuple):
    """What one noise simulation tells. The first four are modes."""

    output: Array
    error: Array  # the output less the true CMB
    tracer: Array  # of the mixture of residuals that traces leftover foreground
    tensors: Array  # of another sky, of tensors alone with r = 1; empty in a forecast
    leakage: Floats  # the band powers that E leaves in B
    chance: Floats  # those of a plainer noise from the same random numbers, less their mean
    powers: Floats  # of the residuals, for the `LeftoverTest`; zeros where they are not needed

    def packed(self) -> Array:
        """As one column, which is how a store keeps it."""
        return np.concatenate([part.ravel() for part in self], dtype=np.float32)[:, None]

    @classmethod
    def unpacked(cls, column: Array, design: Design) -> "Simulation":
        shapes = cls.shapes(design)
        parts = np.split(column[:, 0], np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        return cls(*map(np.reshape, parts, shapes))

    @staticmethod
    def shapes(design: Design) -> list[tuple[int, ...]]:
        """Of the fields, in a measurement."""
        modes, bins = ((design.reach + 1) * (design.reach + 2),), (len(design.edges) - 1,)
        return [modes, modes, modes, modes, bins, bins, (2, 2, *(len(design.bands),) * 2)]


class Pipeline:
    """All that the skies of one run share. Each depends only on the seed and its number."""

    #: (stokes, channel, pixel), at the common beam
    galaxy: Array
    #: (channel,): the mixture of the residuals in which a sky shows most leftover foreground
    mixture: Floats
    #: (half, channel): each half's variance over that of the whole, if the halves are fitted
    halves: Floats | None = None

    def __init__(
        self, design: Design, fitter: ArrayFitter | None, sky: Array, noise: Noise, mask: Array
    ) -> None:
        """`sky` is at the common beam. Its fit gives the typical indices and weights.

        With no `fitter` for pixels, the multiscale fit is used.
        """
        self.design, self.noise, self.nside = design, noise, nside_of_map(mask)
        self._kept, lmax = mask > 0, int(design.edges[-1]) - 1
        self.sky_fraction = float(np.mean(mask**2) ** 2 / np.mean(mask**4))
        is_small = self.sky_fraction < _SMALL_SKY and lmax >= 2 * SMALL_SKY_LMIN
        self.lmin = design.lmin or (SMALL_SKY_LMIN if is_small else 2)
        self.modes = BModes(mask, design.reach)
        self.test = LeftoverTest(mask, noise.shapes[:, : design.reach + 1], self.lmin, lmax)
        pivot = max(min(_PIVOT, lmax * 2 // 3), 2)
        self._cleaner = _cleaner(design, fitter, noise, mask, pivot)
        self._first_fit = self._cleaner.fit(sky)

        beam = design.channels.beam[: design.reach + 1]
        self._cmb_spectra = design.spectra() * beam**2
        # Past the tensors' end, a level spectrum is what is sought.
        self._tensors = np.maximum(tensor_spectra(design.reach)[2], 1e-22) * beam**2
        typical, spectra = noise.level * noise.shapes[:, pivot], noise.spectra[:, : len(beam)]
        sought = np.array([self._tensors, self._cmb_spectra[1]])[:, : lmax + 1]
        self._scales = Scales.of(self._typical_mixing(), typical, spectra, sought)
        self._filters = self._scales.filters.astype(np.float32)[:, self.modes.degrees]
        if fitter is None:
            self._filters = self._filters[:0]  # it leaves no residuals to mix in

        self._control_spectrum = (self._scales.weights**2 * spectra).sum(axis=0)
        squares = self._scales.weights[:, pivot] ** 2 * noise.shapes[:, pivot]
        relative = squares @ noise.variance.mean(axis=0) / (squares @ noise.level)
        self._control_depth = np.sqrt(relative, dtype=np.float32)
        total = self._cmb_spectra[1] + self._control_spectrum
        self.binning = Binning(design.edges, self.modes, beam, self._tensors, total)

    def analyse(self, signal: Array, *others: Array) -> list[Analysed]:
        """The fit of `signal`, and then each of `others` through its weights.

        If the pipeline has halves, `signal` holds both, and their mean and difference come back.
        """
        if self.halves is None:
            cleaned = self._cleaner.clean(self._cleaner.fit(signal), [signal, *others])
            return [self._with_modes(own) for own in cleaned]
        first, second = (
            self._cleaner.clean(self._cleaner.fit(half, shares), [half])[0]
            for half, shares in zip(signal, self.halves, strict=True)
        )
        return [
            self._with_modes(
                Cleaned(*((a + sign * b) / 2 for a, b in zip(first, second, strict=True)))
            )
            for sign in (1, -1)
        ]

    def realization(self, number: int, gain_error: Floats, angle_error: Floats) -> Floats:
        """The band powers of the fitted CMB, of its noise, and of the foreground left in it."""
        rng = np.random.default_rng([self.design.seed, _REALIZATIONS, number])
        cmb = harmonics.synthesise(draw_alm(rng, self._cmb_spectra), self.nside)
        seen = self.design.channels.seen(cmb)
        sky, foreground = self.galaxy + seen, self.galaxy
        if gain_error.any() or angle_error.any():
            faults = np.random.default_rng([self.design.seed, _CALIBRATIONS, number])
            sky = miscalibrated(sky, faults, gain_error, angle_error)
            foreground = sky - seen
        output, left = self.analyse(sky + self.noise.draw(rng)[0], foreground)
        # The weights are linear, and pass the CMB whole.
        noise = output.modes - left.modes - self._modes_where(cmb, output)
        return np.array([self.binning.of_modes(own) for own in (output.modes, noise, left.modes)])

    def simulation(self, number: int, given: Array | None = None) -> Simulation:
        """A sky that is no realization, and whose true CMB may be used.

        Its noise is drawn, unless maps of noise are `given`.
        """
        return self._simulated(number, given)[0]

    def whitened(self, residual: Array) -> Array:
        """As the `LeftoverTest` takes it."""
        found = np.zeros_like(residual)
        return np.divide(residual, np.sqrt(self.noise.variance), out=found, where=self._kept)

    def tracer(self, found: Analysed) -> Array:
        """The modes of the `mixture` of its residuals."""
        # In the unit of the CMB, so that single precision holds its products with that.
        weights = self.mixture * np.sqrt(self.noise.level.min() / self.noise.level)
        return self.modes.of(weights.astype(np.float32) @ found.residual)

    def _simulated(self, number: int, given: Array | None) -> tuple[Simulation, Analysed]:
        rng = np.random.default_rng([self.design.seed, _SIMULATIONS, number])
        alm = draw_alm(rng, self._cmb_spectra)
        e, b = (
            harmonics.synthesise(alm * row[:, None], self.nside) for row in np.eye(2, dtype="f4")
        )
        chance = np.zeros(len(self.design.edges) - 1)
        if given is not None:
            noise = self.design.channels.smooth_observed(_with_nan(given, f"Noise map {number}"))
        elif self.halves is not None:
            sizes = np.sqrt(self.halves, dtype=np.float32)[..., None]
            noise = np.array([self.noise.draw(rng)[0] * size for size in sizes])
        else:
            noise, sources = self.noise.draw(rng)
            control = self._control(self.noise.combined(sources, self._scales.weights))
            chance = control - self._control_mean(rng)
        found = self.analyse(self.galaxy + self.design.channels.seen(e + b) + noise)[0]
        leaked = self._modes_where(e, found)
        error = found.modes - leaked - self._modes_where(b, found)
        leakage, none = self.binning.of_modes(leaked), np.zeros(0)
        return Simulation(
            found.modes, error, self.tracer(found), none, leakage, chance, none
        ), found

    def _with_modes(self, cleaned: Cleaned) -> Analysed:
        if not np.isfinite(cleaned.cmb[:, self._kept]).all():
            raise LildaskError(
                "The fit left some pixels of the mask without a CMB. Do the labels of "
                "`index_nside`, and any maps of fixed indices, cover all that the mask keeps?"
            )
        modes = self.modes.of(cleaned.cmb)
        mixed = self._scales.mixtures.astype(np.float32) @ cleaned.residual
        for position, own in enumerate(self._filters):
            modes += own * self.modes.of(mixed[:, position])
        return Analysed(modes, *cleaned)

    def _modes_where(self, maps: Array, found: Analysed) -> Array:
        """Of `maps` in the pixels that were fitted."""
        return self.modes.of(np.where(np.isfinite(found.cmb), maps, np.nan))

    def _typical_mixing(self) -> Floats:
        """(channel, component) with the CMB first, at the median indices."""
        found, columns = self._first_fit, []
        for part in sorted(self.design.model.components, key=lambda c: c.name != self.design.cmb):
            names = {p.name: f"{part.name}_{p.name}" for p in part.varying}
            seen = {own: found[name][self._kept] for own, name in names.items() if name in found}
            known = {name: v[np.isfinite(v)] for name, v in seen.items() if np.isfinite(v).any()}
            medians = {name: float(np.median(values)) for name, values in known.items()}
            columns.append(part.response(self.design.bands, **medians))
        return np.stack(columns, axis=1)

    def _control(self, alm: Array) -> Floats:
        if self.noise.is_even:
            alm[0] = 0  # whose B has a mean that is known exactly
        noise = harmonics.synthesise(alm, self.nside) * self._control_depth
        return self.binning.of_modes(self.modes.of(noise))

    def _control_mean(self, rng: np.random.Generator) -> Floats:
        """Exact for even noise, and otherwise from draws that need no channels and no fit."""
        if self.noise.is_even:
            return self.binning.of_masked(self.modes.coupling @ self._control_spectrum)
        spectra, count = np.tile(self._control_spectrum, (2, 1)), min(1024 // self.nside + 4, 32)
        return np.mean([self._control(draw_alm(rng, spectra)) for _ in range(count)], axis=0)

    def _find_mixture(self, found: Analysed) -> Floats:
        """Against noise that goes through the weights of the first fit."""
        rng = np.random.default_rng([self.design.seed, _PILOT])
        noise = self._cleaner.clean(self._first_fit, [self.noise.draw(rng)[0] for _ in range(2)])
        usual = [self.test.powers(self.whitened(own.residual)) for own in noise]
        return self.test.mixture(self.test.powers(self.whitened(found.residual)), np.mean(usual, 0))


class Forecast(Pipeline):
    """About a Galaxy that is known."""

    def __init__(
        self,
        design: Design,
        fitter: ArrayFitter | None,
        arrays: Mapping[str, Array],
        mask: Array,
        galaxy: str | None,
        beamed: bool,
    ) -> None:
        """`galaxy` is the one of the maps' `arrays` that was said to be the Galaxy, if any."""
        noise, mask = _noise_and_mask(design, arrays, arrays[galaxy or "signal"], mask)
        sky = arrays[galaxy] if galaxy else galaxy_in(arrays, design.channels, noise, mask, beamed)
        self.galaxy = design.channels.smooth_galaxy(_with_nan(sky, "The Galaxy"), beamed)
        super().__init__(design, fitter, self.galaxy, noise, mask)
        if not galaxy and sky is arrays["signal"]:
            self._warn_of_a_cmb()
        rng = np.random.default_rng([design.seed, _PILOT, 1])
        self.mixture = np.zeros(len(design.bands))
        if fitter is not None:
            self.mixture = self._find_mixture(self.analyse(self.galaxy + noise.draw(rng)[0])[0])

    def _warn_of_a_cmb(self) -> None:
        """The CMB is nearly all E, and what a Galaxy leaves in its place is not."""
        (found,) = self._cleaner.clean(self._first_fit, [self.galaxy])
        modes = 2 * np.arange(self.design.edges[-1]) + 1
        e, b = (
            modes @ harmonics.cross_spectrum(own, own)[: len(modes)]
            for own in self.modes.weighting.transform(found.cmb)
        )
        usual = modes @ self._cmb_spectra[0, : len(modes)]
        usual *= np.mean(self.modes.weighting.weights**2)
        if 0.3 * usual < e < 3 * usual and b < e / 5:
            warn_from_task(
                "These maps seem to hold a CMB, which the forecast takes as part of the Galaxy. "
                'Give the Galaxy alone, or galaxy="signal" if that is what you meant.'
            )


class Measurement(Pipeline):
    """About the Galaxy that the fit finds in an observed sky."""

    def __init__(
        self, design: Design, fitter: ArrayFitter | None, arrays: Mapping[str, Array], mask: Array
    ) -> None:
        """The halves are fitted if they are among the maps' `arrays`."""
        noise, mask = _noise_and_mask(design, arrays, arrays["signal"], mask)

        def smoothed(maps: Array) -> Array:
            seen = np.where(noise.variance > 0, maps, np.nan)
            return design.channels.smooth_observed(seen)

        signal = smoothed(arrays["signal"])
        super().__init__(design, fitter, signal, noise, mask)
        whole = self._with_modes(self._cleaner.clean(self._first_fit, [signal])[0])
        #: The observed sky, and with halves their difference too.
        self.observed = [whole]
        self.galaxy = np.nan_to_num(signal - whole.residual - design.channels.seen(whole.cmb))
        self.mixture = self._find_mixture(whole)
        if "split_signal" in arrays:
            shares = arrays["split_variance"][..., self._kept] / noise.variance[..., self._kept]
            self.halves = np.average(shares.mean(axis=1), axis=-1, weights=mask[self._kept] ** 2)
            self.observed = self.analyse(np.array(list(map(smoothed, arrays["split_signal"]))))

    def simulation(self, number: int, given: Array | None = None) -> Simulation:
        """It also tells how the band powers would scatter at any other r."""
        simulated, found = self._simulated(number, given)
        rng = np.random.default_rng([self.design.seed, _REALIZATIONS, number])
        alm = draw_alm(rng, np.array([0 * self._tensors, self._tensors]))
        tensors = self._modes_where(harmonics.synthesise(alm, self.nside), found)
        powers = np.zeros(Simulation.shapes(self.design)[-1])
        if number < TESTED_SIMULATIONS:
            powers = self.test.powers(self.whitened(found.residual))
        return simulated._replace(tensors=tensors, powers=powers)


def _cleaner(
    design: Design, fitter: ArrayFitter | None, noise: Noise, mask: Array, pivot: int
) -> PixelCleaner | MultiscaleCleaner:
    if fitter is not None:
        rng = np.random.default_rng([design.seed, _VARIANCES])
        return PixelCleaner(fitter, design.cmb, noise, mask, pivot, rng)
    # It takes E and B apart, which a cut would mix, and so it is given all that is observed.
    sky = design.bands, design.model, design.channels.beam
    seen = noise.variance.min(axis=(0, 1)) > 0
    return MultiscaleCleaner(MultiscaleFitter(*sky, noise.shapes, noise.variance, seen))


def _with_nan(maps: Array, name: str) -> Array:
    known = (np.abs(maps) < BEYOND_ANY_SKY).all(axis=(0, 1))
    if not known.any():
        raise LildaskError(f"{name} has no pixel with a value in every channel.")
    return np.where(known, maps, np.nan)


def _noise_and_mask(
    design: Design, arrays: Mapping[str, Array], sky: Array, mask: Array
) -> tuple[Noise, Array]:
    """Both are 0 in a pixel that lacks anything in any channel."""
    variance = arrays["variance"]
    covariance = arrays.get("qu_covariance", np.zeros_like(variance[0]))
    with np.errstate(all="ignore"):
        is_sound = np.abs(covariance) < np.sqrt(variance).prod(axis=0)
    seen = (is_valid(sky, variance).all(axis=0) & is_sound).all(axis=0)
    if "split_signal" in arrays:
        seen &= is_valid(arrays["split_signal"], arrays["split_variance"]).all(axis=(0, 1, 2))
    mask = mask * seen
    if not mask.any():
        raise LildaskError("The mask keeps no pixel that has a sky and noise in every channel.")
    stated = np.where(seen, variance, 0), np.where(seen, covariance, 0)
    return Noise(design.channels, *stated, mask), mask
