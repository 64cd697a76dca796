"""The a_ℓm of maps under a mask, and how the mask mixes their multipoles."""

import ducc0
import numpy as np

from lildask._typing import Array, Floats
from lildask.errors import LildaskError
from lildask.sphere import harmonics
from lildask.sphere.harmonics import threads_for
from lildask.sphere.pixels import directions, nside_of_map, pixel_size

# Of a mask's squared gradient, the most that may lie at ℓ above twice the nside.
_MOST_ROUGHNESS = 0.02
_RUN = 4**7
# Of (1, x, y, z), about the z axis.
_QUARTER_TURNS = np.array(
    [
        [[1, 0, 0, 0], [0, cos, -sin, 0], [0, sin, cos, 0], [0, 0, 0, 1]]
        for cos, sin in ((1, 0), (0, 1), (-1, 0), (0, -1))
    ]
)


class Weighting:
    """A mask, ready to transform any number of maps (component, pixel) up to `lmax`."""

    def __init__(self, weights: Array, lmax: int, *, purify: bool = False) -> None:
        if not weights.any():
            raise LildaskError("The mask keeps no pixel that has data, so there is no spectrum.")
        self.weights, self.lmax = np.asarray(weights, dtype=np.float32), lmax
        self.slopes = _slopes(self.weights) if purify and np.ptp(weights) else None

    def transform(self, maps: Array) -> Array:
        """One row of a_ℓm for a scalar map, and E and B for Q and U."""
        maps = np.atleast_2d(maps)
        seen = np.where(self.weights > 0, maps, np.float32(0)).astype(np.float32, copy=False)
        if len(seen) == 1:
            _remove_dipole(seen[0], self.weights)
        extra = None if self.slopes is None else self._purifying_terms(seen, *self.slopes)
        seen *= self.weights
        alm = analyse_weighted(seen, self.lmax)
        if extra is not None:
            alm[1] += extra
        return alm

    def _purifying_terms(self, maps: Array, slope: Array, curvature: Array) -> Array:
        """What the mask's derivatives add to B, so that no E is left in it (Smith 2006)."""
        polarization, ell = maps[0] + 1j * maps[1], np.arange(self.lmax + 1.0)
        first, second = polarization * slope.conj(), polarization * curvature.conj()
        curl = analyse_weighted(np.stack([first.real, first.imag]), self.lmax, spin=1)[1]
        scalar = analyse_weighted(second.imag[None], self.lmax)[0]
        norm = spin_norm(self.lmax)
        return harmonics.filtered(scalar, norm) - harmonics.filtered(
            curl, 2 * norm * np.sqrt(ell * (ell + 1))
        )


def analyse_weighted(maps: Array, lmax: int, spin: int | None = None) -> Array:
    """The quadrature's error in a spectrum falls as 1 / nside², so large maps do not iterate."""
    nside = nside_of_map(maps)
    iterations = 3 if nside <= 64 else 1 if nside <= 512 else 0
    return harmonics.analyse(maps, lmax, iterations, spin=spin)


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


def polarized_coupling(
    mask_spectrum: Floats, lmax: int, purify: bool
) -> dict[tuple[int, int], Floats]:
    """The blocks that are not zero, by (masked, true) spectrum: 0 is EE, 1 is BB and 2 is EB."""
    same, other = (coupling_matrix(mask_spectrum, lmax, kind) for kind in (SAME_MODE, OTHER_MODE))
    blocks = {(0, 0): same, (0, 1): other}
    if not purify:
        return blocks | {(1, 0): other, (1, 1): same, (2, 2): same - other}
    # Pure B is the masked scalar field whose a_ℓm are B's over `spin_norm`.
    norm = spin_norm(lmax)
    ratio = np.outer(norm, np.divide(1, norm, out=np.zeros_like(norm), where=norm > 0))
    scalar, mixed = (coupling_matrix(mask_spectrum, lmax, kind) for kind in (SCALAR, MIXED))
    return blocks | {(1, 1): scalar * ratio**2, (2, 2): mixed * ratio}


def dipole_correction(mask_alm: Array, lmax: int) -> Floats:
    """What fitting out a monopole and dipole under the mask adds to the scalar matrix.

    Under a cut that fit also takes some of the sky's own power. With templates T that are
    orthonormal under the mask W, and g = WT, the masked sky is Wf − Σ g ⟨g, f⟩. Its mean spectrum
    follows from the single multipoles of each g, on a grid that integrates them exactly.
    """
    reach = min(2 * lmax, harmonics.lmax_of(mask_alm))
    rings = 2 * lmax + 1
    shape = {"geometry": "GL", "spin": 0, "ntheta": rings, "nphi": 2 * rings}
    mask_alm = harmonics.truncated(mask_alm, reach).astype(complex)
    weights = ducc0.sht.synthesis_2d(alm=mask_alm, lmax=reach, **shape)[0]
    weighted_area = weights * ducc0.misc.GL_weights(rings, 2 * rings)[:, None]
    degrees, modes = harmonics.degrees(lmax), 2 * np.arange(lmax + 1) + 1
    masked = [
        ducc0.sht.adjoint_synthesis_2d(
            map=(template * weighted_area)[None], lmax=lmax, spin=0, geometry="GL"
        )
        for template in _orthonormal_templates(weighted_area)
    ]
    spectra = np.array([harmonics.cross_spectrum(a, b) for a in masked for b in masked])
    correction: Array = spectra.T @ spectra * modes
    multipoles = np.empty((lmax + 1, weights.size))
    for alm in masked:
        for ell, row in enumerate(multipoles):
            alone = harmonics.truncated(alm * (degrees == ell), ell)
            row[:] = ducc0.sht.synthesis_2d(alm=alone, lmax=ell, **shape).ravel()
        correction -= 2 * (multipoles * weighted_area.ravel()) @ multipoles.T / modes[:, None]
    return correction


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
