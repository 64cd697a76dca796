"""Draw docs/result.jpg: a fit of the simulated sky."""

import io
from pathlib import Path

import matplotlib.image
import numpy as np

import lildask

fit = lildask.fit(lildask.simulate(256, seed=1)).compute()
titles = {
    "cmb": "CMB",
    "cmb_sigma": "its σ",
    "dust": "dust at 353 GHz",
    "lowfreq": "low-frequency emission at 30 GHz",
}
panels = []
for name, title in titles.items():
    image = io.BytesIO()
    lildask.plot_map(fit[name], title=title).savefig(image, format="png")
    image.seek(0)
    panels.append(matplotlib.image.imread(image)[..., :3])
sheet = np.vstack([np.hstack(panels[:2]), np.hstack(panels[2:])])
matplotlib.image.imsave(
    Path(__file__).parents[1] / "docs" / "result.jpg", sheet, pil_kwargs={"quality": 85}
)
