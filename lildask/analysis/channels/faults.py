"""Which channel's noise, zero level or gain is wrong, judged on the faintest sky.

The fit's own residuals cannot say: its bounds give them a mean, and it spreads one channel's error
over the others. So this works on the data's first two moments. It takes out every combination of
channels that the model's components could fill, and asks whether the rest is noise. A channel is
a suspect if leaving it out makes it so. docs/methods/judging.md gives the method and its reach.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from lildask._typing import Floats
from lildask.physics.bands import Band
from lildask.physics.laws import Blackbody
from lildask.physics.model import Component, Model, faint_parameters

KINDS = ("noise", "offset", "gain")
#: The share of the fitted sky that is used.
FAINTEST = 0.4
#: How far a foreground may stray from its law in any one channel, without a channel being blamed.
LAW_ERROR = 0.05
#: The ratio of found to stated variance that raises the alarm, and the one that clears a channel.
NOISE_ALARM, NOISE_CLEAR = 1.5, 1.1
# The chances that noise alone raises the alarm, and that it clears the guilty channel.
_FALSE_ALARM, _FALSE_CLEARING = 1e-5, 1e-3
_CELLS, _LEAST_PIXELS = 3072, 200
# A channel's limit takes dozens of tests, each of which costs the cube of the channels.
_MOST_LIMITS = 16
# A fault at the very threshold is seen only half the time.
_MARGIN = 1.2
# Sizes of fault that are tried, in units of the channel's noise, or as a share for a gain.
_IN_NOISE = np.geomspace(1e-3, 1e4, 128)
_LADDERS = {"noise": _IN_NOISE, "offset": _IN_NOISE, "gain": np.geomspace(1e-3, 0.5, 32)}


class Finding(NamedTuple):
    """What the channels say of one kind of fault. A size is in the channel's unit, or a share."""

    kind: str
    is_seen: bool
    suspects: dict[str, float]  # each channel that could explain it alone, and by what size
    limits: dict[str, float]  # the least size that would be seen, or inf; of some, if many


def find_faults(
    model: Model,
    bands: Sequence[Band],
    signal: Any,
    variance: Any,
    keep: Any,
    blurred: Any,
    is_white: bool,
) -> list[Finding]:
    """A finding for each of `KINDS`, as far as these channels and pixels allow a test.

    `signal` and `variance` are (stokes, channel, pixel), NESTED. `blurred` (channel, channel) is
    the covariance of the CMB between channels of unequal beams, or None. `is_white` is false if the
    noise was smoothed.
    """
    sky = _faint_sky(model, bands, signal, variance, keep, blurred, is_white)
    if sky is None:
        return []
    findings = [_judge(kind, sky, [b.name for b in bands]) for kind in KINDS]
    # The other tests lean on the noise, so a fault in it is all that can be said.
    return findings[:1] if findings[0].is_seen else findings


@dataclass(frozen=True)
class _Sky:
    """Moments of the data, and what the model allows, in units of each channel's noise."""

    noise: Floats  # (channel,), in each channel's unit
    spectra: Floats  # (channel, component)
    spreads: Floats  # (component, channel, channel): the variance of its spectrum
    cmb: int | None
    blurred: Floats  # (channel, channel)
    mean: Floats  # (stokes, channel)
    covariance: Floats  # (channel, channel)
    shared: Floats  # the same between neighbouring pixels, which share no white noise
    count: float  # independent values
    is_white: bool

    def without(self, channel: int) -> "_Sky":
        rest = np.delete(np.arange(len(self.noise)), channel)
        squares: dict[str, Any] = {
            name: getattr(self, name)[..., rest[:, None], rest]
            for name in ("spreads", "blurred", "covariance", "shared")
        }
        noise, spectra, mean = self.noise[rest], self.spectra[rest], self.mean[:, rest]
        return replace(self, noise=noise, spectra=spectra, mean=mean, **squares)

    def parts(self) -> tuple[Any, Any]:
        """Rows that give the components' amplitudes, and rows that no component reaches."""
        return _parts(self.spectra.tobytes(), len(self.spectra))

    def second(self, covariance: Floats) -> Floats:
        """The moments about zero."""
        return covariance + self.mean.T @ self.mean / len(self.mean)

    def leeway(self, squares: Floats) -> Floats:
        """The covariance that foregrounds of these mean square amplitudes may leave."""
        return np.tensordot(np.maximum(squares, 0), self.spreads, 1)


@lru_cache(maxsize=1)  # the same for every size of fault that is tried
def _parts(values: bytes, channels: int) -> tuple[Any, Any]:
    spectra = np.frombuffer(values).reshape(channels, -1)
    return np.linalg.pinv(spectra), linalg.null_space(spectra.T).T


class _Strain(NamedTuple):
    value: float
    alarm: float  # above this, something is wrong
    clear: float  # below this, nothing is
    size: Callable[[int], float]  # of the fault, were it in this channel


def _judge(kind: str, sky: _Sky, names: Sequence[str]) -> Finding:
    test, scale = _TESTS[kind], np.ones(len(names)) if kind == "gain" else sky.noise
    strain = test(sky)
    tried = np.unique(np.linspace(0, len(names) - 1, _MOST_LIMITS).round().astype(int)).tolist()
    limits = {names[c]: _least_seen(kind, sky, c) * scale[c] for c in tried}
    if strain.value <= strain.alarm:
        return Finding(kind, False, {}, limits)
    rests = {c: test(sky.without(c)) for c in range(len(names))}
    if kind == "noise":
        # The others' noise may be a little off too, so to come as near as any other is enough.
        best = max(min(rest.value for rest in rests.values()), 1)
        suspects = [
            c for c, rest in rests.items() if rest.value <= min(rest.clear * best, rest.alarm)
        ]
        # To blame the wrong channel, one must take the right one's noise for a ragged foreground.
        suspects = [c for c in suspects if _is_smooth(sky.without(c))] or suspects
    else:
        suspects = [c for c, rest in rests.items() if rest.value <= rest.clear]
    return Finding(kind, True, {names[c]: strain.size(c) * scale[c] for c in suspects}, limits)


def _is_smooth(sky: _Sky) -> bool:
    """Whether neighbours share more of each amplitude than they differ by, noise aside."""
    amplitudes, noise = sky.parts()[0], np.eye(len(sky.noise))
    own = sky.covariance - sky.shared - NOISE_ALARM * noise
    return bool((np.diag(amplitudes @ (sky.second(sky.shared) - own) @ amplitudes.T) > 0).all())


def _noise_strain(sky: _Sky) -> _Strain:
    """The largest ratio, either way, between the scatter and what noise and foregrounds allow."""
    amplitudes, spare = sky.parts()
    if not len(spare):
        return _UNTESTED
    second = sky.second(sky.covariance) - np.eye(len(sky.noise))
    # A spectrum on its bound is off by three times the variance within them.
    allowed = 3 * sky.leeway(np.diag(amplitudes @ second @ amplitudes.T)) + 2 * sky.blurred
    found = spare @ sky.covariance @ spare.T
    most = np.eye(len(spare)) + spare @ allowed @ spare.T
    high, low = linalg.eigvalsh(found, most)[-1], max(linalg.eigvalsh(found)[0], 1e-12)
    chance = (1 + (np.sqrt(len(spare)) + 3) / np.sqrt(sky.count)) ** 2

    def size(channel: int) -> float:
        probe = np.linalg.solve(most, spare[:, channel])
        excess = (probe @ found @ probe - probe @ probe) / (probe @ spare[:, channel]) ** 2
        return float(np.sign(excess) * np.sqrt(abs(excess)))

    return _Strain(max(high, 1 / low), NOISE_ALARM * chance, NOISE_CLEAR * chance, size)


def _offset_strain(sky: _Sky) -> _Strain:
    """The χ² of the mean spectrum."""
    amplitudes, spare = sky.parts()
    allowed = sky.leeway(np.mean((sky.mean @ amplitudes.T) ** 2, axis=0))
    allowed += sky.covariance * len(sky.mean) / sky.count
    return _chi2(spare, sky.mean, allowed, np.ones(len(sky.noise)))


def _gain_strain(sky: _Sky) -> _Strain:
    """The χ² of the spectrum of whatever follows the CMB in the neighbouring pixel."""
    amplitudes, spare = sky.parts()
    if sky.cmb is None:
        return _UNTESTED
    weights, second = amplitudes[sky.cmb], sky.second(sky.shared)
    following, beams = sky.shared @ weights, sky.blurred @ weights
    beams -= sky.spectra[:, sky.cmb] * (weights @ beams)
    stray = sky.leeway(np.diag(amplitudes @ second @ amplitudes.T))
    allowed = sky.covariance * (weights @ sky.covariance @ weights) / sky.count
    allowed += sky.leeway((amplitudes @ following) ** 2) + stray * (weights @ stray @ weights)
    allowed += np.outer(beams, beams) + np.diag(beams**2) / 4
    if not sky.is_white:
        allowed += np.diag(weights**2)
    return _chi2(spare, following[None], allowed, following)


def _chi2(spare: Floats, vectors: Floats, allowed: Floats, slopes: Floats) -> _Strain:
    """Of `vectors`, which a unit fault moves by `slopes` in its channel."""
    if not len(spare):
        return _UNTESTED
    metric = spare.T @ np.linalg.pinv(spare @ allowed @ spare.T, hermitian=True) @ spare
    pulls = vectors @ metric
    alarm, clear = special.chdtri(len(spare) * len(vectors), [_FALSE_ALARM, _FALSE_CLEARING])

    def size(channel: int) -> float:
        return float(max(pulls[:, channel], key=abs) / metric[channel, channel] / slopes[channel])

    return _Strain(float(np.sum(pulls * vectors)), alarm, clear, size)


_UNTESTED = _Strain(0.0, 1.0, 1.0, lambda channel: np.nan)
_TESTS = {"noise": _noise_strain, "offset": _offset_strain, "gain": _gain_strain}


def _least_seen(kind: str, sky: _Sky, channel: int) -> float:
    """Put in faults of both signs. One that is there already, unseen, cannot exceed the result."""
    if kind == "noise":
        inside = sky.spectra @ sky.parts()[0]
        right = inside @ sky.covariance @ inside + np.eye(len(inside)) - inside
        sky = replace(sky, covariance=right)
    unit = np.eye(len(sky.noise))[channel]

    def is_seen(size: float) -> bool:
        gains = np.outer(1 + size * unit, 1 + size * unit)
        changes: dict[str, dict[str, Any]] = {
            "noise": {"covariance": sky.covariance + size**2 * np.diag(unit)},
            "offset": {"mean": sky.mean + size * unit},
            "gain": {"shared": sky.shared * gains},
        }
        strain = _TESTS[kind](replace(sky, **changes[kind]))
        return strain.value > strain.alarm

    ladder = _LADDERS[kind]
    low, high = 0, len(ladder)
    while low < high:
        middle = (low + high) // 2
        if is_seen(ladder[middle]) and (kind == "noise" or is_seen(-ladder[middle])):
            high = middle
        else:
            low = middle + 1
    return _MARGIN * float(ladder[low]) if low < len(ladder) else np.inf


def _faint_sky(
    model: Model,
    bands: Sequence[Band],
    signal: Any,
    variance: Any,
    keep: Any,
    blurred: Any,
    is_white: bool,
) -> _Sky | None:
    # Lines and clusters are rare on faint sky, and would hide the channels that they are in.
    present = [c for c in model.components if c.select is None or c.varying]
    usable = keep & (np.isfinite(signal) & (variance > 0) & np.isfinite(variance)).all(axis=(0, 1))
    if usable.sum() < _LEAST_PIXELS / FAINTEST or len(bands) <= len(present):
        return None
    typical = np.median(_some(variance, usable), axis=(0, 2))[:, None]
    usable &= (variance < 10 * typical).all(axis=(0, 1))
    cmb = next((k for k, c in enumerate(present) if isinstance(c.law, Blackbody)), None)
    spectra = np.array([_spectrum(c, bands, np.sqrt(typical[:, 0]))[0] for c in present]).T
    cell = max(usable.size // _CELLS, min(usable.size // 192, 64), 4)
    pixels = _faintest(signal / np.sqrt(typical), spectra, cmb, usable, cell)
    if pixels.size < _LEAST_PIXELS:
        return None

    noise = np.sqrt(variance[..., pixels].mean(axis=(0, 2), dtype=float))
    spectra, spreads = map(
        np.array, zip(*(_spectrum(c, bands, noise) for c in present), strict=True)
    )
    data = signal[..., pixels] / noise[:, None]
    mean = data.mean(axis=2)
    data -= mean[..., None]
    values = data.shape[0] * pixels.size
    covariance = sum(part @ part.T for part in data) / values
    shared = sum(part[:, ::2] @ part[:, 1::2].T for part in data) / values
    spare = linalg.null_space(spectra).T
    # Foregrounds make some combinations smooth too, but those have their own leeway.
    count = values / max(_redundancies(spare @ data, pixels // cell)[0 if is_white else -1], 1)
    blurred = np.zeros_like(covariance) if blurred is None else blurred / np.outer(noise, noise)
    moments = mean, covariance, shared + shared.T
    return _Sky(noise, spectra.T, spreads, cmb, blurred, *moments, count, is_white)


def _some(values: Any, usable: Any) -> Any:
    pixels = np.flatnonzero(usable)
    return values[..., pixels[:: pixels.size // 5000 + 1]]


def _spectrum(component: Component, bands: Sequence[Band], noise: Floats) -> tuple[Floats, Floats]:
    """Its mean direction over the range of its indices, and its covariance about that."""
    ranges = {}
    for parameter in faint_parameters(component):
        if parameter.bounds:
            mean, sigma = parameter.prior or (0, np.inf)
            ranges[parameter.name] = np.clip(
                [mean - 2 * sigma, mean + 2 * sigma], *parameter.bounds
            )
    grids = np.meshgrid(*(np.linspace(low, high, 7) for low, high in ranges.values()))
    responses = component.response(bands, **dict(zip(ranges, grids, strict=True)))
    directions = responses.reshape(len(bands), -1) / noise[:, None]
    directions /= np.linalg.norm(directions, axis=0)
    spectrum = directions.mean(axis=1)
    error = np.full(len(bands), 0.0 if isinstance(component.law, Blackbody) else LAW_ERROR)
    if component.faint:  # the model may do without it in the channels that it is hidden from
        low, high = component.faint.visible
        error[[not low <= band.frequency <= high for band in bands]] = 0.5
    return spectrum, np.cov(directions, bias=True) + np.diag((error * spectrum) ** 2)


def _faintest(data: Any, spectra: Floats, cmb: int | None, usable: Any, cell: int) -> Any:
    """Pairs of neighbours, in the cells where foregrounds are least, less sources that stand out.

    The amplitudes' noise is independent of what is left over, so choosing by them biases no test.
    """
    amplitudes = np.delete(np.linalg.pinv(spectra), [] if cmb is None else cmb, axis=0)
    found, paired = amplitudes.astype(data.dtype) @ data, usable[::2] & usable[1::2]
    brightness = np.where(paired, (found[..., ::2] * found[..., 1::2]).sum(axis=(0, 1)), 0)
    counts = paired.reshape(-1, cell // 2).sum(axis=1)
    levels = brightness.reshape(-1, cell // 2).sum(axis=1) / np.maximum(counts, 1)
    limit = np.quantile(levels[counts > 0], FAINTEST) if counts.any() else 0
    chosen = usable & np.repeat(levels <= limit, cell)
    if chosen.any():
        left = np.square(linalg.null_space(spectra.T).T @ data[..., chosen]).sum(axis=(0, 1))
        chosen[chosen] = left <= 40 * np.median(left)
    return np.flatnonzero(np.repeat(chosen[::2] & chosen[1::2], 2))


def _redundancies(left: Floats, cells: Any) -> Floats:
    """How many pixels count as one, rising, from the scatter of the cells' sums: 1 if white."""
    sums = np.add.reduceat(left, np.flatnonzero(np.diff(cells, prepend=-1)), axis=2)
    between, within = (sum(part @ part.T for part in both) for both in (sums, left))
    return linalg.eigvalsh(between, within + 1e-9 * np.eye(len(left[0])))
