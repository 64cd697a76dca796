"""What a forecast or a measurement of r comes to: in numbers, in words, and on one page."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from lildask import schema
from lildask.analysis.leftover import Leftover
from lildask.errors import LildaskError
from lildask.physics.cmb import cmb_spectra, tensor_spectra
from lildask.report import html
from lildask.report.canvas import figure_of, legend, literal, new_figure, panels
from lildask.sphere.beams import pixel_window

#: The tensors that are drawn beside a sky that has none.
_SHOWN_R = (0.01, 0.001)
#: The noise counts as misstated if the residuals' power is off by more than this factor.
_MOST_NOISE_ERROR = 1.3
_NOISE_FROM = {
    "simulations": "simulations about the fitted Galaxy",
    "halves": "none: BB is the cross spectrum of the two halves",
    "noise maps": "simulations with the noise maps that were given",
}


@dataclass(frozen=True)
class Summary:
    """Of one setting, whose `results` are computed."""

    name: str
    results: xr.Dataset

    @property
    def settings(self) -> Mapping[str, Any]:
        every = self.results.attrs.get("settings", {})
        return every.get(self.name, every) if "setting" in self.results.coords else every

    @property
    def is_miscalibrated(self) -> bool:
        return any(np.any(self.settings.get(name, 0)) for name in ("gain_error", "angle_error"))

    @property
    def count(self) -> int:
        return self.results.sizes["realization"]

    @property
    def true(self) -> float:
        return float(self.results["r_true"])

    @property
    def sigma(self) -> float:
        """As claimed."""
        return float(self.results["r_sigma"].mean())

    @property
    def scatter(self) -> float:
        return float(self.results["r"].std(ddof=1)) if self.count > 1 else np.nan

    @property
    def bias(self) -> float:
        return float(self.results["r"].mean()) - self.true

    @property
    def bias_error(self) -> float:
        shared = float(self.results["r_shared_error"])
        scatter = np.fmax(self.sigma, self.scatter) if self.is_miscalibrated else self.sigma
        return float(np.hypot(scatter / np.sqrt(self.count), shared))

    @property
    def foreground_bias(self) -> float:
        """The r that the Galaxy's lasting residual is worth. It has far less chance than `bias`."""
        return float(self.results["r_weight"].values @ self.results["bb_systematic"].values)

    @property
    def total_error(self) -> float:
        if self.is_miscalibrated:
            return float(np.hypot(np.fmax(self.sigma, self.scatter), self.bias))
        return float(np.hypot(self.sigma, self.foreground_bias))

    @property
    def is_biased(self) -> bool:
        return abs(self.foreground_bias) > self.sigma / 2 or abs(self.bias) > 3 * self.bias_error

    @property
    def is_sigma_wrong(self) -> bool:
        """Whether the scatter is further from σ than chance and a fifth allow."""
        allowed = max(0.2, 3 / np.sqrt(2 * max(self.count - 1, 1)))
        return bool(abs(self.scatter / self.sigma - 1) > allowed)

    def headline(self) -> str:
        digits = max(1 - int(np.floor(np.log10(1e3 * self.bias_error))), 0)
        bias = f"({1e3 * self.bias:.{digits}f} ± {1e3 * self.bias_error:.{digits}f}) × 10⁻³"
        return f"σ(r) = {1e3 * self.sigma:.3g} × 10⁻³, and the bias of r is {bias}."

    def words(self) -> str:
        share = self.foreground_bias / self.sigma
        sentences = [
            f"The mask keeps {float(self.results['sky_fraction']):.0%} of the sky. The Galaxy left "
            f"in the CMB there is worth r = {1e3 * self.foreground_bias:.2f} × 10⁻³, or "
            f"{share:.1f}σ."
        ]
        if abs(share) > 0.5:
            sentences.append(
                'That would mislead: try index_nside="auto" or other patches, another model, a '
                "wider mask, or marginalizing."
            )
        if self.is_miscalibrated:
            sentences.append(
                "The errors of gain and angle count in the bias and the scatter, and not in σ."
            )
        if self.count > 1:
            verdict = "which is not" if self.is_sigma_wrong else "as expected from"
            sentences.append(
                f"The {self.count} estimates of r = {self.true:g} scatter by "
                f"{1e3 * self.scatter:.3g} × 10⁻³, {verdict} the claimed σ."
            )
        return " ".join(sentences)


def summarise(found: xr.Dataset) -> list[Summary]:
    """One for each setting. This computes a lazy forecast."""
    schema.require_kind(found, "forecast", ("r", "r_sigma", "bb", "r_weight"))
    if not found.sizes.get("realization") or "realization" not in found["r"].dims:
        raise LildaskError(
            "This needs a forecast with realizations along `realization`. Select them with a "
            "list, as in isel(realization=[0]). For a result of measure_r, use measurement_html."
        )
    found = found.compute()
    if "setting" not in found.dims:
        return [Summary(str(found["setting"].item()) if "setting" in found.coords else "", found)]
    return [Summary(str(name), found.sel(setting=name)) for name in found["setting"].values]


def comparison_table(summaries: list[Summary]) -> tuple[list[str], list[list[str]]]:
    """Headings and rows, in units of 10⁻³."""
    headings = ["setting", "true r", "bias", "of the Galaxy", "σ(r)", "scatter", "both", "ℓ"]
    rows = [
        [
            s.name or "as given",
            f"{1e3 * s.true:g}",
            f"{1e3 * s.bias:.2f} ± {1e3 * s.bias_error:.2f}",
            *(f"{1e3 * x:.2f}" for x in (s.foreground_bias, s.sigma, s.scatter, s.total_error)),
            "{} to {}".format(*_multipoles(s.results)),
        ]
        for s in summaries
    ]
    return headings, rows


def plot_forecast(found: xr.Dataset, *, ax: Any = None) -> Any:
    """The mean BB of a `forecast` with its parts, beside lensing and tensors.

    Of several settings, pick one first: ``found.sel(setting=name)``. `ax` is a matplotlib Axes to
    draw on. Returns the figure.
    """
    summaries = summarise(found)
    if len(summaries) > 1:
        names = ", ".join(repr(summary.name) for summary in summaries)
        raise LildaskError(f"Pick one setting with found.sel(setting=...), from {names}.")
    return _draw_spectra(summaries[0], ax)


def plot_r_histogram(found: xr.Dataset, *, ax: Any = None) -> Any:
    """The estimates of r of a `forecast`, beside the Gaussian that its σ claims for the truth.

    Several settings are drawn together. `ax` is a matplotlib Axes to draw on. Returns the figure.
    """
    return _draw_histogram(summarise(found), ax)


def forecast_html(found: xr.Dataset, *, name: str = "Forecast of r") -> str:
    """One self-contained HTML page on a `forecast`, headed `name`. It computes a lazy one."""
    summaries = summarise(found)
    sections = [
        {
            "name": summary.name,
            "kind": "bad" if summary.is_biased or summary.is_sigma_wrong else "good",
            "summary": summary,
            "figures": [
                html.image("BB and its parts", _draw_spectra(summary, None)),
                html.image("Histogram of r", _draw_histogram([summary], None)),
            ],
            "settings": _settings_rows(summary.results, summary.settings),
        }
        for summary in summaries
    ]
    facts = {"Realizations": summaries[0].count, "nside": found.attrs.get("maps_nside", "unknown")}
    facts["Channels"] = len(found.attrs.get("bands", ()))
    return html.render(
        "forecast.html",
        name=name,
        facts=facts,
        sections=sections,
        comparison=comparison_table(summaries) if len(summaries) > 1 else None,
        best=min(summaries, key=lambda summary: summary.total_error),
        channels=_channel_rows(found),
    )


def measurement_verdicts(found: xr.Dataset) -> list[tuple[str, str, str]]:
    """On r, leftover foreground and the noise: good, bad or note; a headline; and the rest."""
    r, sigma, upper = (1e3 * float(found[name]) for name in ("r", "r_sigma", "r_upper"))
    names = "leftover_excess", "leftover_significance", "noise_level"
    leftover = Leftover(*(float(found[name]) for name in names))
    checks = [leftover.verdict(), *([_on_noise(found)] if leftover.is_tested else [])]
    digits = max(1 - int(np.floor(np.log10(sigma))), 0)
    estimate, limit = f"({r:z.{digits}f} ± {sigma:.{digits}f})", f"{upper:.{digits}f}"
    headline = f"r = {estimate} × 10⁻³, and r < {limit} × 10⁻³ at 95%."
    text = "It comes from ℓ = {} to {}, on {:.0%} of the sky.".format(
        *_multipoles(found), float(found["sky_fraction"])
    )
    if found.attrs.get("settings", {}).get("pixel_window") is False:
        text += _on_pixels(found)
    if any(kind == "bad" for kind, _, _ in checks):
        return [("bad", headline, f"{text} Do not quote it before you have read on."), *checks]
    return [("good" if leftover.is_tested else "note", headline, text), *checks]


def _on_pixels(found: xr.Dataset) -> str:
    ell = np.rint(found["ell"].values).astype(int)
    lost = pixel_window(found.attrs["maps_nside"], ell[-1])[ell] ** -2 - 1
    sky = found["bb_lensing"] + max(float(found["r"]), 0) * found["bb_tensor"]
    shift = 1e3 * float(found["r_weight"] @ (lost * sky))
    return (
        " The pixels are taken as samples of the sky. If they are averages, as a map maker's are, "
        f"give pixel_window, which would add about {shift:.2g} × 10⁻³."
    )


def _on_noise(found: xr.Dataset) -> tuple[str, str, str]:
    level, sigma = float(found["noise_level"]), float(found["r_sigma"])
    is_wrong = not 1 / _MOST_NOISE_ERROR < level < _MOST_NOISE_ERROR
    text = f"On small scales the residuals have {level:.2f} times the power of the simulations'."
    if found.attrs.get("settings", {}).get("noise_from") == "halves":
        text += " An error there would make σ and the limit wrong, but would not move r."
    else:
        shift = (level - 1) * float(found["r_weight"] @ found["bb_noise_bias"])
        text += (
            f" If all the noise is off by that, r is off by {shift / sigma:+z.1f}σ. The cross "
            "spectrum of two halves has no such bias."
        )
    if is_wrong:
        cure = "Check the variance, the beams and any 1/f noise, or give noise maps."
        return "bad", "The noise is not as stated, so r cannot be trusted.", f"{text} {cure}"
    return "note", "The noise is near its stated level.", text


def measurement_html(found: xr.Dataset, *, name: str = "Measurement of r") -> str:
    """One self-contained HTML page on a result of `measure_r`, headed `name`. This computes."""
    found = _measured(found)
    facts = {"nside": found.attrs.get("maps_nside", "unknown")}
    facts["Channels"] = len(found.attrs.get("bands", ()))
    return html.render(
        "forecast_measured.html",
        name=name,
        facts=facts,
        verdicts=measurement_verdicts(found),
        figures=[html.image("BB, and the posterior of r", plot_measurement(found))],
        settings=_settings_rows(found, found.attrs.get("settings", {})),
        channels=_channel_rows(found),
    )


def plot_measurement(found: xr.Dataset, *, ax: Any = None) -> Any:
    """The BB of a result of `measure_r` less noise and lensing, beside the posterior of r.

    `ax` is two matplotlib Axes to draw on. Returns the figure.
    """
    if ax is None:
        figure = new_figure(11, 4.1)
        figure.subplots_adjust(wspace=0.2)
        ax = figure.subplots(1, 2)
    found, (left, right) = _measured(found), panels(ax, 2)
    if left is right:
        raise LildaskError("`ax` must be two matplotlib Axes, for BB and for the posterior.")
    _draw_measured(found, left)
    _draw_posterior(found, right)
    return figure_of(left)


def _measured(found: xr.Dataset) -> xr.Dataset:
    schema.require_kind(found, "measurement", ("r", "posterior", "leftover_excess"))
    return found.drop_vars("simulations", errors="ignore").compute()


def _multipoles(results: xr.Dataset) -> tuple[int, int]:
    used = results["r_weight"].values != 0
    return int(results["ell_low"][used].min()), int(results["ell_high"][used].max())


def _to_dl(values: Any, ell: Any) -> Any:
    return np.asarray(values) * ell * (ell + 1) / (2 * np.pi) * 1e12


def _draw_spectra(summary: Summary, ax: Any) -> Any:
    (axes,), results = panels(ax), summary.results
    low, high = _multipoles(results)
    shown = results.isel(ell=results["ell_low"].values >= low).mean("realization")
    ell, every = shown["ell"].values, np.arange(low, high + 1)
    lensing, share = _to_dl(cmb_spectra(high)[2, low:], every), summary.settings.get("lensing", 1)
    axes.plot(every, share * lensing, color="0.35", label="lensing")
    for r, style in zip([summary.true] if summary.true else _SHOWN_R, ("--", ":"), strict=False):
        tensors = _to_dl(r * tensor_spectra(high)[2, low:], every)
        axes.plot(every, tensors, style, color="0.35", label=f"tensors, r = {r:g}")
    bb, errors = _to_dl(shown["bb"], ell), _to_dl(shown["bb_sigma"], ell)
    axes.errorbar(ell, bb, errors, fmt="o", ms=3, label="BB, with one sky's σ")
    for name, label, style in (
        ("bb_noise", "noise", "C1-"),
        ("bb_foreground", "foreground", "C2-"),
        ("bb_systematic", "foreground that stays", "C3-"),
    ):
        values = _to_dl(shown[name], ell)
        axes.plot(ell, np.where(values > 0, values, np.nan), style, marker=".", ms=4, label=label)
    limits = np.interp(ell[0], every, lensing) / 100, 30 * max(bb.max(), lensing.max())
    axes.set(xscale="log", yscale="log", xlabel="ℓ", ylabel="ℓ(ℓ+1) $C_ℓ^{BB}$ / 2π  (µK²)")
    axes.set(ylim=limits, title="Mean BB of the CMB map")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:g}"[0] in "235" else "")
    legend(axes, ncols=2, loc="upper left")
    return figure_of(axes)


def _draw_measured(found: xr.Dataset, axes: Any) -> None:
    shown = found.isel(ell=found["r_weight"].values != 0)
    ell, r = shown["ell"].values, float(found["r"])
    # As (2ℓ + 1) C_ℓ, in which the errors are of one size and both ends can be read.
    scale = 1e12 * (2 * ell + 1)
    rest = shown["bb"] - shown["bb_noise_bias"] - shown["bb_lensing"]
    axes.axhline(0, color="0.35", linewidth=0.8)
    axes.errorbar(ell, scale * rest, scale * shown["bb_sigma"], fmt="o", ms=3, label="measured")
    axes.plot(ell, scale * r * shown["bb_tensor"], "C1-", label=f"tensors, r = {r:.2g}")
    if shown["bb_foreground"].any():
        axes.plot(ell, scale * shown["bb_foreground"], "C3--", label="marginalized foreground")
    axes.set(xlabel="ℓ", ylabel="(2ℓ+1) $C_ℓ^{BB}$  (µK²)", title="BB less noise and lensing")
    axes.ticklabel_format(axis="y", scilimits=(-2, 3))
    legend(axes)


def _draw_posterior(found: xr.Dataset, axes: Any) -> None:
    upper = 1e3 * float(found["r_upper"])
    r, density = 1e3 * found["r_grid"].values, found["posterior"].values
    density = density / density.max()
    seen = r[density > 0.003]
    axes.plot(r, density)
    axes.fill_between(r, density, where=r <= upper, alpha=0.25, label="below the 95% limit")
    axes.set(xlim=(seen[0], max(seen[-1], upper)), ylim=(0, 1.15), title="Posterior of r")
    axes.set(xlabel="1000 r", ylabel="density, over its peak")
    legend(axes)


def _draw_histogram(summaries: list[Summary], ax: Any) -> Any:
    (axes,), entries = panels(ax), []
    for position, summary in enumerate(summaries):
        values, colour = 1e3 * summary.results["r"].values, f"C{position % 10}"
        true, sigma = 1e3 * summary.true, 1e3 * summary.sigma
        span = min(values.min(), true - 3.5 * sigma), max(values.max(), true + 3.5 * sigma)
        count = int(np.clip(np.ptp(span) / sigma * summary.count ** (1 / 3) / 2.5, 8, 80))
        label = summary.name if len(summaries) > 1 else "estimates"
        entries.append((axes.hist(values, count, range=span, color=colour, alpha=0.5)[2][0], label))
        grid = true + sigma * np.linspace(-3.5, 3.5, 141)
        curve = np.exp(-0.5 * ((grid - true) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
        curve *= summary.count * np.ptp(span) / count
        (line,) = axes.plot(grid, curve, color=colour)
        if not position:
            entries.append((line, "the true r, and σ"))
        axes.axvline(true, color="0.35", linewidth=0.8)
    axes.set(xlabel="1000 r", ylabel="realizations")
    literal(axes.set_title("Estimates of r"))
    # matplotlib would leave out a label that starts with an underscore.
    legend(axes, handles=[handle for handle, _ in entries], labels=["-"] * len(entries))
    for text, (_, label) in zip(axes.get_legend().get_texts(), entries, strict=True):
        text.set_text(label)
    return figure_of(axes)


def _settings_rows(results: xr.Dataset, own: Mapping[str, Any]) -> list[list[Any]]:
    if "model" not in own:
        return []
    gain, angle = (np.max(own.get(name, 0)) for name in ("gain_error", "angle_error"))
    rows = {
        "model": own["model"]["name"],
        "method": own.get("method"),
        "nside of the indices": _patches(own["index_nside"]),
        "multipoles": "{} to {}, in bins of {}".format(*_multipoles(results), own["bin_width"]),
        "leftover foreground": "marginalized" if own["marginalize"] else "not marginalized",
        "lensing that is left": f"{own.get('lensing', 1):.0%}",
        "largest σ of a gain": f"{gain:.2%}" if gain else None,
        "largest σ of an angle": f"{angle:g}′" if angle else None,
        "N_ℓ": own.get("noise_spectrum") and "a table",
        "transfer function": own.get("transfer") and "a table",
        "noise bias": _NOISE_FROM.get(own.get("noise_from", "")),
        "noise simulations": own["noise_simulations"],
        "seed": own["seed"],
    }
    return [[name, value] for name, value in rows.items() if value is not None]


def _patches(layout: Any) -> str:
    if isinstance(layout, Mapping):
        if "variable" in layout:
            return "a map of labels"
        return ", ".join(f"{index}: {_patches(own)}" for index, own in layout.items())
    return {None: "each pixel has its own", 0: "the whole sky"}.get(layout, str(layout))


def _channel_rows(found: xr.Dataset) -> list[list[str]]:
    if "knees" not in found.attrs:
        return []
    return [
        [
            band.name,
            "a table" if band.window else f"{band.fwhm:g}′" if band.fwhm else "none",
            f"knee at ℓ = {knee:g}, slope {slope:g}" if knee else "none",
        ]
        for band, (knee, slope) in zip(schema.bands_of(found), found.attrs["knees"], strict=True)
    ]
