"""The sky as an image: seen from inside, so longitude rises to the left. Angles are in degrees."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from lildask._typing import Array, Floats
from lildask.sphere.pixels import directions, grid


@dataclass(frozen=True)
class Mollweide:
    """The whole sky, with equal areas, in an ellipse of semi-axes 2 and 1."""

    half_size = (2.0, 1.0)
    center = (0.0, 0.0)
    width = 360.0

    def to_sky(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Longitude and latitude, and NaN outside the ellipse."""
        angle = np.arcsin(np.where((x / 2) ** 2 + y**2 < 1, y, np.nan))
        latitude = np.arcsin((2 * angle + np.sin(2 * angle)) / np.pi)
        return -90 * x / np.cos(angle), np.degrees(latitude)

    def to_image(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """For longitudes from −180 to 180."""
        angles = np.linspace(-np.pi / 2, np.pi / 2, 721)
        angle = np.interp(np.pi * np.sin(np.radians(lat)), 2 * angles + np.sin(2 * angles), angles)
        return -lon / 90 * np.cos(angle), np.sin(angle)


@dataclass(frozen=True)
class Gnomonic:
    """A square field on the plane that touches the sky at `center`, with north up."""

    center: tuple[float, float]
    width: float

    @property
    def half_size(self) -> tuple[float, float]:
        half = float(np.degrees(np.tan(np.radians(self.width / 2))))
        return half, half

    def to_sky(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return _angles(np.stack([np.full(x.shape, np.degrees(1)), x, y], axis=-1) @ self._frame())

    def to_image(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """NaN on the far side of the sky."""
        ahead, right, up = np.moveaxis(_vectors(lon, lat) @ self._frame().T, -1, 0)
        ahead = np.where(ahead > 1e-3, ahead, np.nan)
        return np.degrees(right / ahead), np.degrees(up / ahead)

    def _frame(self) -> Floats:
        lon, lat = self.center
        return _vectors(np.array([lon, lon - 90, lon]), np.array([lat, 0, lat + 90]))


View = Mollweide | Gnomonic


@lru_cache(maxsize=4)
def image_pixels(view: View, nside: int, columns: int) -> Array:
    """The pixel behind each point of an image, from its bottom row; −1 where there is no sky."""
    right, top = view.half_size
    counts = {"x": (columns, right), "y": (round(columns * top / right), top)}
    lon, lat = view.to_sky(
        *np.meshgrid(*(((np.arange(n) + 0.5) * 2 / n - 1) * half for n, half in counts.values()))
    )
    pixels, inside = np.full(lon.shape, -1), ~np.isnan(lat)
    pixels[inside] = pixel_at(nside, lon[inside], lat[inside])
    return pixels


def pixel_at(nside: int, lon: ArrayLike, lat: ArrayLike) -> Array:
    angles = np.radians([90 - np.asarray(lat, dtype=float), np.mod(lon, 360)])
    return grid(nside).ang2pix(np.moveaxis(angles, 0, -1).reshape(-1, 2)).reshape(np.shape(lon))


def position_of(nside: int, pixel: int) -> tuple[float, float]:
    """The longitude and latitude of a pixel's centre."""
    lon, lat = _angles(directions(nside, np.array([pixel]))[0])
    return float(lon % 360), float(lat)


def _vectors(lon: Floats, lat: Floats) -> Floats:
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _angles(vectors: Floats) -> tuple[Floats, Floats]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
