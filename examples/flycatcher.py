"""Capture models for alder flycatchers at 50 sites (Chandler, King and DeStefano 2009)."""

import argparse
from pathlib import Path

import jaxnmix as nm

M0 = nm.Model(dynamics="closed", protocol="capture")
MODELS = {
    "M0": M0,
    "M0, woody": M0.replace(lam="~ woody"),
    "Mt": M0.replace(p="~ factor(occasion) - 1"),
    "Mb": M0.replace(protocol=nm.Capture(behavior=True)),
    "Mh, woody": M0.replace(lam="~ woody", protocol=nm.Capture(heterogeneity=True)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds flycatcher_*.csv")
    folder = parser.parse_args().data
    birds, sites = folder / "flycatcher_birds.csv", folder / "flycatcher_sites.csv"

    fits = nm.fit_all(MODELS, nm.read_captures(birds, sites=sites, periods=[1]))
    print("The first survey alone")
    print(nm.compare(fits)[["k", "AIC", "delta", "weight"]].round(4))
    for name, fit in fits.items():
        print(f"\n{name}\n{fit.confint().round(4)}")
    for name, weights in {"capture": {"p": 1}, "recapture": {"p": 1, "behavior": 1}}.items():
        estimate, _, lower, upper = fits["Mb"].contrast(weights, "profile", link="logit").iloc[0]
        print(f"Mb {name} probability {estimate:.3f}, profile interval ({lower:.3f}, {upper:.3f})")

    model = M0.replace(lam="~ woody", phi="~ 1", p="~ date + time")
    fit = nm.fit(model, nm.read_captures(birds, sites=sites))
    print(f"\nAll three surveys, with temporary emigration: AIC {fit.aic:.4f}")
    print(fit.confint().round(4))


if __name__ == "__main__":
    main()
