"""Was the mallard population closed through one season? (Dail and Madsen 2011, section 5.1)"""

import argparse
from pathlib import Path

import jaxnmix as nm


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds mallard.csv")
    parser.add_argument("--days", type=int, default=30, help="the length of a primary period")
    parser.add_argument("--simulate", type=int, help="data sets for a simulated null")
    options = parser.parse_args()

    counts = nm.read_counts(
        options.data / "mallard.csv", site="site", period=False, visit="visit", count="count"
    )
    model = nm.Model(lam="~ elev + forest", p="~ date", mixture="negbin")
    null = {} if options.simulate is None else {"simulate": options.simulate, "seed": 1}
    test = nm.closure_test(model, counts, period_length=options.days, time="day", **null)
    print(f"Closed: log-likelihood {test.closed.loglik:.5f}\n{test.closed.confint().round(4)}\n")
    print(f"Open: log-likelihood {test.open.loglik:.5f}")
    for rate in ("gamma", "omega"):
        print(f"{rate} = {test.open.predict(rate)['estimate'].iloc[0]:.4f}")
    print(f"\n{test}")


if __name__ == "__main__":
    main()
