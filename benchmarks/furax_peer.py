"""furax-cs beside lildask, where it is installed, on a problem that both can fit.

Q and U in seven single frequencies; CMB, synchrotron and 20 K dust; both indices free in every
pixel. furax-cs is timed after it has compiled, and gives no errors.
"""

import time
from importlib.util import find_spec

import numpy as np

import lildask
from benchmarks.solver import fit_time

FREQUENCIES = np.array([30, 44, 70, 100, 143, 217, 353.0])
SIGMA = 1e-6 * np.array([8, 9, 8, 3, 1.2, 1.6, 6])
BOUNDS = {"beta_pl": (-3.5, -2.5), "beta_dust": (1.0, 2.0)}


def compare(work, nside):
    if not find_spec("furax_cs"):
        yield "furax-cs", "not installed"
        return
    bands = [f"{frequency} GHz" for frequency in FREQUENCIES]
    small, large = (
        lildask.simulate(n, seed=1, stokes="QU", bands=bands, sigma=SIGMA)[
            ["signal", "variance"]
        ].compute()
        for n in (16, 256)
    )
    free = {name: dict(zip(("min", "max"), span, strict=True)) for name, span in BOUNDS.items()}
    dust = {"reference": "353 GHz", "temperature": "20 K"}
    model = lildask.Model(
        [
            lildask.component("cmb", "cmb"),
            lildask.component("lowfreq", "power_law", reference="30 GHz", beta=free["beta_pl"]),
            lildask.component("dust", "modified_blackbody", beta=free["beta_dust"], **dust),
        ]
    )
    ours = lildask.fit(small, model=model)["chi2"].values
    own_time = min(fit_time(large, model=model) for _ in range(3))
    yield "lildask", f"{own_time * 1e6:.3g} µs a pixel, mean χ² {ours.mean():.4f}"
    for solver, iterations in (("active_set", 100), ("optax_lbfgs", 100)):
        try:
            seconds, indices = _furax(small, solver, iterations)
        except RuntimeError:
            yield f"furax-cs, {solver}", "failed: its linear solver gave NaN"
            continue
        fixed = small.assign(
            fixed_lowfreq_beta=("pix", indices["beta_pl"]),
            fixed_dust_beta=("pix", indices["beta_dust"]),
        )
        at_theirs = lildask.Model(
            [
                model["cmb"],
                lildask.component("lowfreq", "power_law", reference="30 GHz", beta={"map": True}),
                lildask.component("dust", "modified_blackbody", beta={"map": True}, **dust),
            ]
        )
        theirs = lildask.fit(fixed, model=at_theirs)["chi2"].values
        worse, better = np.mean(theirs > ours + 0.1), np.mean(theirs < ours - 0.1)
        yield (
            f"furax-cs, {solver}, {iterations} iterations",
            f"{seconds * 1e6:,.0f} µs ({seconds / own_time:,.0f} times), "
            f"mean χ² {theirs.mean():.4f}; "
            f"0.1 above lildask in {worse:.1%} of pixels, 0.1 below in {better:.1%}",
        )


def _furax(maps, solver, iterations):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    import lineax
    from furax import Config
    from furax.obs import negative_log_likelihood
    from furax.obs.operators import NoiseDiagonalOperator
    from furax.obs.stokes import Stokes
    from furax_cs import minimize

    count = maps.sizes["pix"]
    data = Stokes.from_stokes(*jnp.asarray(maps["signal"].values.astype(float) * 1e6))
    variance = Stokes.from_stokes(*jnp.asarray(maps["variance"].values.astype(float) * 1e12))
    noise = NoiseDiagonalOperator(variance, in_structure=data.structure)
    patches = {f"{name}_patches": jnp.arange(count) for name in BOUNDS} | {
        "temp_dust_patches": None
    }

    def objective(indices):
        parameters = indices | {"temp_dust": jnp.array(20.0)}
        return negative_log_likelihood(
            parameters, jnp.asarray(FREQUENCIES), noise, data, 353.0, 30.0, patches
        )

    lower, upper = (
        {name: jnp.full(count, span[k]) for name, span in BOUNDS.items()} for k in (0, 1)
    )
    start = {"beta_pl": jnp.full(count, -3.0), "beta_dust": jnp.full(count, 1.6)}
    limits = {
        "max_iter": iterations,
        "rtol": 1e-16,
        "atol": 1e-16,
        "lower_bound": lower,
        "upper_bound": upper,
    }
    run = jax.jit(lambda first: minimize(objective, first, solver, **limits)[0])
    with Config(solver=lineax.CG(atol=1e-10, rtol=1e-6, max_steps=1000)):  # as its own scripts do
        jax.block_until_ready(run(start))
    began = time.perf_counter()
    found = jax.block_until_ready(run(start))
    return (time.perf_counter() - began) / count, {
        name: np.asarray(values) for name, values in found.items()
    }
