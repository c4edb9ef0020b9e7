"""Draw the pictures in docs/figures, by running the code of docs/tutorial.md on monitoring.csv."""

import argparse
import contextlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot as plt
from PIL import Image

import jaxnmix as nm

ROOT = Path(__file__).resolve().parents[1]
CODE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_tutorial() -> dict[str, Any]:
    """Run the page in the working folder, where it saves its figures, and return its variables."""
    Path("examples").mkdir()
    shutil.copy(ROOT / "examples" / "monitoring.csv", "examples")
    names: dict[str, Any] = {}
    for block in CODE.findall((ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")):
        exec(block, names)
    return names


def overview(fit: nm.Fit, truth: list[int]) -> None:
    """The README's picture: what was counted, what is estimated, and what was there."""
    table = fit.abundance()
    years, counted = table.index, np.nanmean(fit.counts.y, 2).sum(0)
    figure, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
    band = ax.fill_between(years, table["lower"], table["upper"], alpha=0.2, linewidth=0)
    (line,) = ax.plot(years, table["estimate"], linewidth=2)
    (true,) = ax.plot(years, truth, "kx")
    (raw,) = ax.plot(years, counted, "o--", color="tab:orange")
    ax.legend(
        [true, (band, line), raw],
        ["True abundance", "Estimate, with its 95% band", "Counted on an average visit"],
        loc="lower center",
        ncols=3,
        frameon=False,
    )
    ax.set(title="A simulated survey", xlabel="Year", ylabel="Animals at 60 sites", ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig("overview.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "docs" / "figures")
    folder = parser.parse_args().folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        names = run_tutorial()
        overview(names["fit"], names["truth"])
        for path in Path().glob("*.png"):
            with Image.open(path) as image:
                # A palette makes the files smaller.
                image.convert("RGB").quantize(256).save(folder / path.name, optimize=True)


if __name__ == "__main__":
    main()
