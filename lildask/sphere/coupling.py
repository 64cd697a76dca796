"""The a_ℓm of maps under a mask, and how the mask mixes their multipoles.

A spectrum is named by its two fields, such as "TE". T stands for any scalar map.
"""

from collections.abc import Sequence
from functools import cache, partial

import ducc0
import numpy as np

from lildask._typing import Array, Floats
from lildask.errors import LildaskError
from lildask.sphere import harmonics
from lildask.sphere.harmonics import threads_for
from lildask.sphere.masks import grown
from lildask.sphere.pixels import directions, nside_of_map, pixel_size

# Of a mask's squared gradient, the most that may lie at ℓ above twice the nside.
_MOST_ROUGHNESS = 0.02
# On pixels, a mask's derivatives reach past its edge. Purifying uses the sky in this many rings
# there, and no further, since what the mask hides may be very bright.
_RINGS_OUTSIDE = 6
_RUN = 4**7
# Of (1, x, y, z), about the z axis.
_QUARTER_TURNS = np.array(
    [
        [[1, 0, 0, 0], [0, cos, -sin, 0], [0, sin, cos, 0], [0, 0, 0, 1]]
        for cos, sin in ((1, 0), (0, 1), (-1, 0), (0, -1))
    ]
)
#: The coupling matrices (masked ℓ, true ℓ) that are not zero, by (masked, true) spectrum.
Coupling = dict[tuple[str, str], Floats]


class Weighting:
    """A mask, ready to transform any number of maps (component, pixel) up to `lmax`.

    The quadrature's error in a spectrum falls as 1 / nside², so by default large maps take fewer
    `iterations`.
    """

    def __init__(
        self, weights: Array, lmax: int, *, purify: bool = False, iterations: int | None = None
    ) -> None:
        if not weights.any():
            raise LildaskError("The mask keeps no pixel that has data, so there is no spectrum.")
        self.weights, self.lmax = np.asarray(weights, dtype=np.float32), lmax
        self.iterations = _iterations(weights) if iterations is None else iterations
        self.slopes = _slopes(self.weights) if purify and np.ptp(self.weights) else None
        kept = self.weights > 0
        self._used = kept if self.slopes is None else grown(kept, _RINGS_OUTSIDE)

    @property
    def outside(self) -> Array:
        """The pixels of no weight whose sky purifying uses, where there is one."""
        return self._used & (self.weights == 0)

    def transform(self, maps: Array) -> Array:
        """One row of a_ℓm for a scalar map, and E and B for Q and U. NaN counts as 0."""
        maps = np.atleast_2d(maps)
        seen = np.zeros(maps.shape, np.float32)
        np.copyto(seen, maps, where=self._used & np.isfinite(maps).all(axis=0))
        extra = None
        if len(seen) == 1:
            _remove_dipole(seen[0], self.weights)
        elif self.slopes is not None:
            extra = self._purifying_terms(seen, *self.slopes)
        seen *= self.weights
        alm = harmonics.analyse(seen, self.lmax, self.iterations)
        if extra is not None:
            alm[1] += extra
        return alm

    def _purifying_terms(self, maps: Array, slope: Array, curvature: Array) -> Array:
        """What the mask's derivatives add to B, so that no E is left in it (Smith 2006)."""
        analyse = partial(harmonics.analyse, lmax=self.lmax, iterations=self.iterations)
        polarization, ell = maps[0] + 1j * maps[1], np.arange(self.lmax + 1.0)
        first, second = polarization * slope.conj(), polarization * curvature.conj()
        curl = analyse(np.stack([first.real, first.imag]), spin=1)[1]
        scalar = analyse(second.imag[None])[0]
        norm = spin_norm(self.lmax)
        return harmonics.filtered(scalar, norm) - harmonics.filtered(
            curl, 2 * norm * np.sqrt(ell * (ell + 1))
        )


def _iterations(weights: Array) -> int:
    nside = nside_of_map(weights)
    return 3 if nside <= 64 else 1 if nside <= 512 else 0


def spin_norm(lmax: int) -> Floats:
    """√((ℓ − 2)! / (ℓ + 2)!), and 0 below ℓ = 2."""
    ell = np.arange(2.0, lmax + 1)
    return np.concatenate([[0, 0], ((ell - 1) * ell * (ell + 1) * (ell + 2)) ** -0.5])


def _slopes(weights: Array) -> tuple[Array, Array]:
    """ðW and ððW, as complex maps."""
    nside = nside_of_map(weights)
    ell = np.arange(3.0 * nside)
    alm = harmonics.analyse(weights[None].astype(float), 3 * nside - 1)
    gradient = harmonics.cross_spectrum(alm, alm) * (2 * ell + 1) * ell * (ell + 1)
    if gradient[2 * nside :].sum() > _MOST_ROUGHNESS * gradient.sum():
        raise LildaskError(
            "This mask is too sharp to purify B: its edges, and those of any missing pixels, must "
            "rise smoothly from zero over several pixels. Mask the missing pixels, and taper it "
            f'with lildask.apodize(mask, "{np.ceil(pixel_size(nside) / 10):g} deg", '
            'shape="cosine") or wider (--apodize and --taper cosine); or do not purify.'
        )
    factors = ell * (ell + 1), (ell - 1) * ell * (ell + 1) * (ell + 2)
    slope, curvature = (
        harmonics.synthesise(
            np.vstack([harmonics.filtered(alm, np.sqrt(np.abs(factor))), 0 * alm]), nside, spin=spin
        ).astype(np.float32)
        for spin, factor in enumerate(factors, start=1)
    )
    return slope[0] + 1j * slope[1], curvature[0] + 1j * curvature[1]


def _remove_dipole(values: Array, weights: Array) -> None:
    """Fit a monopole and dipole with these weights, and subtract them in place.

    Each row of four faces repeats its first face's directions, a quarter turn further each time.
    """
    nside, run = nside_of_map(values), min(_RUN, values.size // 12)
    values, weights = (array.reshape(3, 4, -1, run) for array in (values, weights))
    templates = np.ones((3, values.shape[2], 4, run), dtype=np.float32)
    normal, projections = np.zeros((4, 4)), np.zeros(4)
    for row, piece in np.ndindex(templates.shape[:2]):
        first = 4 * row * nside**2 + piece * run
        templates[row, piece, 1:] = directions(nside, np.arange(first, first + run)).T
        own = templates[row, piece].astype(float)
        for face, turn in enumerate(_QUARTER_TURNS):
            weighted = own * weights[row, face, piece]
            normal += turn @ (weighted @ own.T) @ turn.T
            projections += turn @ (weighted @ values[row, face, piece])
    fitted = np.linalg.lstsq(normal, projections, rcond=1e-10)[0]
    by_face = (fitted @ _QUARTER_TURNS).astype(np.float32)
    for row, piece in np.ndindex(templates.shape[:2]):
        values[row, :, piece] -= by_face @ templates[row, piece]


#: ducc0's names for the kinds of matrix.
SCALAR, MIXED, SAME_MODE, OTHER_MODE = range(4)


def coupling_matrix(mask_spectrum: Floats, lmax: int, kind: int = SCALAR) -> Floats:
    """M of equation 7 in Khatri (2015), or its counterpart for spin 2."""
    matrix = np.empty((1, lmax + 1, lmax + 1))
    ducc0.misc.experimental.coupling_matrix_rect_new(
        mask_spectrum[None, : 2 * lmax + 1], (kind,), res=matrix, nthreads=threads_for(3 * lmax**2)
    )
    matrix *= 2 * np.arange(lmax + 1) + 1
    return matrix[0]


def mode_coupling(
    weights: Array, lmax: int, spectra: Sequence[str], *, purify: bool = False
) -> Coupling:
    """How a `Weighting` mixes the `spectra`. "EB" with no "BE" stands for the mean of the two."""
    if not np.ptp(weights):
        return {(name, name): np.eye(lmax + 1) * float(weights[0]) ** 2 for name in spectra}
    # Finer scales of the mask couple only power that the damping tail has made negligible.
    reach = min(2 * lmax, max(lmax + 500, 3071), 3 * nside_of_map(weights) - 1)
    alm = harmonics.analyse(np.asarray(weights, np.float32)[None], reach, _iterations(weights))
    matrix = cache(partial(coupling_matrix, harmonics.cross_spectrum(alm, alm), lmax))
    blocks: Coupling = {}
    for name in spectra:
        if purify and "B" in name:
            kind = MIXED if "E" in name else SCALAR
            blocks[name, name] = matrix(kind) * _pure_ratio(lmax) ** name.count("B")
        elif "T" in name:
            blocks[name, name] = matrix(SCALAR if name == "TT" else MIXED).copy()
        elif name in ("EE", "BB"):
            blocks[name, name] = matrix(SAME_MODE)
            blocks[name, "BB" if name == "EE" else "EE"] = matrix(OTHER_MODE)
        elif "BE" in spectra:
            blocks[name, name], blocks[name, name[::-1]] = matrix(SAME_MODE), -matrix(OTHER_MODE)
        else:
            blocks[name, name] = matrix(SAME_MODE) - matrix(OTHER_MODE)
    if "T" in spectra[0]:
        # The smaller the sky, the further in ℓ a dipole on it reaches.
        low = min(lmax, 64 if weights.mean() > 0.2 else 128)
        for pair, change in _dipole_corrections(alm, low, spectra, purify).items():
            blocks.setdefault(pair, np.zeros((lmax + 1, lmax + 1)))[: low + 1, : low + 1] += change
            blocks[pair][:, :2] = 0
    return blocks


def _pure_ratio(lmax: int) -> Floats:
    """(masked ℓ, true ℓ). Pure B is the masked scalar field whose a_ℓm are B's over `spin_norm`."""
    norm = spin_norm(lmax)
    return np.outer(norm, np.divide(1, norm, out=np.zeros_like(norm), where=norm > 0))


def _dipole_corrections(
    mask_alm: Array, lmax: int, spectra: Sequence[str], purify: bool
) -> Coupling:
    """What fitting out a monopole and dipole under the mask adds to the matrices of T.

    Under a cut that fit also takes some of the sky's own power. With templates t that are
    orthonormal under the mask W, and g = Wt, the masked sky is Wf − Σ g ⟨g, f⟩. Its mean spectra
    follow from the single multipoles of each g, on a grid that integrates them exactly.
    """
    reach = min(2 * lmax, harmonics.lmax_of(mask_alm))
    rings = 2 * lmax + 1
    grid = {"geometry": "GL", "ntheta": rings, "nphi": 2 * rings}
    mask_alm = harmonics.truncated(mask_alm, reach).astype(complex)
    weights = ducc0.sht.synthesis_2d(alm=mask_alm, lmax=reach, spin=0, **grid)[0]
    area = weights * ducc0.misc.GL_weights(rings, 2 * rings)[:, None]
    degrees, modes = harmonics.degrees(lmax), 2 * np.arange(lmax + 1) + 1
    masked = [
        ducc0.sht.adjoint_synthesis_2d(map=(t * area)[None], lmax=lmax, spin=0, geometry="GL")
        for t in _orthonormal_templates(area)
    ]

    def overlaps(spin: int) -> Array:
        """Σ ∫ W g_ℓ* g_ℓ′ / (2ℓ + 1). For spin 2, g_ℓ is Q + iU of an E field with g's a_ℓm."""
        multipoles, total = np.zeros((lmax + 1, area.size), np.complex64 if spin else float), 0
        for alm in masked:
            for ell in range(spin, lmax + 1):
                alone = harmonics.truncated(alm * (degrees == ell), ell)
                alone = np.vstack([alone, np.zeros_like(alone)]) if spin else alone
                maps = ducc0.sht.synthesis_2d(alm=alone, lmax=ell, spin=spin, **grid)
                multipoles[ell] = (maps[0] + 1j * maps[1] if spin else maps[0]).ravel()
            total += (multipoles.conj() * area.ravel().astype(multipoles.dtype)) @ multipoles.T
        return total / modes[:, None]

    if "TT" in spectra:
        pairs = np.array([harmonics.cross_spectrum(a, b) for a in masked for b in masked])
        return {("TT", "TT"): pairs.T @ pairs * modes - 2 * overlaps(0)}
    turned = overlaps(2)
    of_e: Coupling = {("TE", "TE"): -turned.real, ("TE", "TB"): turned.imag}
    if purify:
        return of_e | {("TB", "TB"): -overlaps(0) * _pure_ratio(lmax)}
    return of_e | {("TB", "TB"): -turned.real, ("TB", "TE"): -turned.imag}


def _orthonormal_templates(weighted_area: Floats) -> Floats:
    """Combinations of 1, x, y and z on the Gauss-Legendre grid."""
    rings, around = weighted_area.shape
    theta, phi = np.meshgrid(
        ducc0.misc.GL_thetas(rings), 2 * np.pi * np.arange(around) / around, indexing="ij"
    )
    sine = np.sin(theta)
    plain = np.array([np.ones_like(sine), sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)])
    sizes, mixtures = np.linalg.eigh(np.einsum("ixy,jxy->ij", plain * weighted_area, plain))
    distinct = sizes > 1e-10 * sizes[-1]
    return np.einsum("ij,ixy->jxy", mixtures[:, distinct] / np.sqrt(sizes[distinct]), plain)
