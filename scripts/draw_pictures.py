"""Draw the pictures of the pages that are named, by running their code; or else all pictures."""

import contextlib
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image
from run_blocks import ROOT, run_page

import lildask

DOCS = ROOT / "docs"
TITLES = {
    "cmb": "CMB",
    "cmb_sigma": "its σ",
    "dust": "dust at 353 GHz",
    "lowfreq": "low-frequency emission at 30 GHz",
}


def draw_result() -> None:
    fit = lildask.fit(lildask.simulate(256, seed=1)).compute()
    figure = Figure(figsize=(10, 7.2), dpi=100)
    figure.subplots_adjust(0.01, 0.07, 0.99, 0.96, 0.03, 0.3)
    for axes, (name, title) in zip(figure.subplots(2, 2).flat, TITLES.items(), strict=True):
        lildask.plot_map(fit[name], title=title, ax=axes)
    figure.savefig(DOCS / "result.jpg", pil_kwargs={"quality": 75})


def draw_page(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page(page)
        pictures = page.with_name("pictures")
        pictures.mkdir(exist_ok=True)
        for path in Path().glob("*.png"):
            small = (
                Image.open(path).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE, kmeans=4)
            )
            small.save(pictures / path.name, optimize=True)


if __name__ == "__main__":
    named = [Path(name).resolve() for name in sys.argv[1:]]
    if not named:
        draw_result()
    for page in named or sorted((DOCS / "guide").glob("*.md")):
        draw_page(page)
