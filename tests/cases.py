"""The reference cases: simulated data sets with values from direct summation and unmarked."""

import json
from pathlib import Path

import numpy as np

import jaxnmix as nm

FOLDER = Path(__file__).parent / "reference"
ALL = sorted(path.stem for path in FOLDER.glob("*.json"))
NAMES = [name for name in ALL if not name.startswith(("large", "random"))]
RANDOM = [name for name in ALL if name.startswith("random")]


def load_case(name):
    """The model, the counts, and the whole record."""
    case = json.loads((FOLDER / f"{name}.json").read_text())
    options = {
        key: case[key] for key in ("site_covs", "period_covs", "visit_covs", "times") if key in case
    }
    model = dict(case["model"])
    if isinstance(model.get("protocol"), dict):
        model["protocol"] = nm.Distance(**model["protocol"]["distance"])
    return nm.Model(**model), nm.Counts(np.array(case["y"], float), **options), case
