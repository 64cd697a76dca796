"""The dust's optical depth at 353 GHz with its σ: ``python examples/dust_optical_depth.py``.

τ follows from the dust's brightness and temperature, whose errors are correlated. So its σ needs
each pixel's covariance. The sky is made here, in the bands of Planck's HFI, so τ is known.
"""

import argparse

import healpy as hp
import numpy as np
import xarray as xr

import lildask
from lildask.physics.instruments import instrument_bands

KELVIN = 0.04799243 * 353  # hν / k
MODEL = lildask.preset("dust-sync").without("sync")


def optical_depth(brightness, temperature):
    """Of dust with this `brightness` in K_RJ at 353 GHz."""
    return brightness * np.expm1(KELVIN / temperature) / KELVIN


def optical_depth_sigma(fit):
    """To first order, from the slopes of τ by the two parameters."""
    temperature = fit["dust_temperature"]
    slopes = {
        "dust": optical_depth(1.0, temperature),
        "dust_temperature": -fit["dust"] * np.exp(KELVIN / temperature) / temperature**2,
    }
    slope = xr.Dataset(slopes).to_dataarray("parameter")
    covariance = fit["covariance"].sel(parameter=list(slopes), other_parameter=list(slopes))
    terms = slope * covariance * slope.rename(parameter="other_parameter")
    return np.sqrt(terms.sum(["parameter", "other_parameter"], skipna=False))


def observe(nside):
    """Maps of dust whose τ, temperature and β vary, and that τ."""
    rng, count = np.random.default_rng(0), 12 * nside**2
    height = np.abs(hp.pix2vec(nside, np.arange(count), nest=True)[2])
    tau, temperature = 1.5e-6 / (height + 0.02), rng.uniform(18, 22, count)
    bands = instrument_bands("planck")[3:]
    sigma = 1e-6 * np.array([1, 0.4, 0.6, 2, 12, 300])  # K_CMB, in a pixel of two degrees
    dust = MODEL["dust"].response(bands, beta=rng.uniform(1.4, 1.8, count), temperature=temperature)
    signal = dust * tau / optical_depth(1.0, temperature)
    signal += sigma[:, None] * rng.standard_normal(signal.shape)
    maps = lildask.from_arrays(signal, sigma**2, bands=bands, unit="K_CMB", ordering="nested")
    return maps, tau


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=32)
    maps, truth = observe(parser.parse_args().nside)
    fit = lildask.fit(maps, model=MODEL, covariance=True).compute()
    tau, sigma = optical_depth(fit["dust"], fit["dust_temperature"]), optical_depth_sigma(fit)

    pair = fit["covariance"].sel(parameter="dust_beta", other_parameter="dust_temperature")
    correlation = pair / fit["dust_beta_sigma"] / fit["dust_temperature_sigma"]
    print(f"The errors of β and T correlate at {float(correlation.median()):.2f}.")
    print(f"The median σ of τ is {float((sigma / tau).median()):.1%} of it.")
    print(f"(out − in)/σ of τ has width {float(((tau - truth) / sigma).std()):.2f}.")


if __name__ == "__main__":
    main()
