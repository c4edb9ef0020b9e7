"""An ordinary survey and an ordinary model from each seed.

The counts are untidy as real ones are, and half of them come from no N-mixture model at all. The
order of the draws is what makes a seed mean one survey, so keep it.
"""

import numpy as np

BREAKS = np.array([0, 25, 50, 75, 100])
_PROTOCOLS = (*["count"] * 6, "distance", "distance", "removal", "presence")
_DYNAMICS = (*["reshuffle"] * 3, "constant", "constant", "trend", "autoreg", "ricker", "gompertz")


class _Draws(np.random.Generator):
    def pick(self, *options):
        return options[self.integers(len(options))]

    def between(self, low, high):
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def noise(self, spreads, shape):
        return self.normal(0, self.pick(*spreads), shape)


def draw(seed):
    """The arguments of `Counts`, of a model, and of a simpler model that it contains."""
    rng = _Draws(np.random.PCG64(seed))
    protocol = rng.pick(*_PROTOCOLS)
    counts = _survey(rng, protocol)
    return counts, *_models(rng, counts["y"].shape[1], protocol)


def has_effects(model):
    return any("|" in text or "s(" in text for text in model.values())


def built(model):
    import jaxnmix as nm

    if model["protocol"] != "distance":
        return nm.Model(**model)
    others = {name: text for name, text in model.items() if name not in ("p", "protocol")}
    return nm.Model(protocol=nm.Distance(BREAKS, "point", scale=model["p"]), **others)


def _survey(rng, protocol):
    sites, periods = round(rng.between(15, 300)), rng.pick(1, 1, 1, 3, 4, 6, 8, 10, 14)
    cells = {"distance": 4, "removal": 3, "presence": 5}.get(protocol)
    shape = sites, periods, cells or rng.pick(1 + (periods == 1), 2, 3, 3, 4)
    times = np.arange(periods)
    if rng.random() < 0.2:
        times = np.cumsum([rng.pick(1, 1, 2, 4) for _ in times])
    elev, region = rng.uniform(200, 1800, sites), rng.integers(max(sites // 12, 4), size=sites)
    wind, observer = rng.normal(size=shape), rng.integers(9, size=(sites, periods, 1))

    z, p = (elev - 1000) / 460, rng.uniform(0.12, 0.7)
    level = rng.pick(0, 0.5 * z, 1 - z**2) + rng.noise((0, 0.5, 1.1), sites)
    level = level + rng.noise((0, 0.4), region.max() + 1)[region]
    years = rng.normal(0, 0.04) * (times - times[0]) + rng.noise((0, 0.15, 0.35), periods)
    mean = np.exp(level[:, None] + years) * (rng.random((sites, 1)) >= rng.pick(0, 0, 0.3))
    mean *= rng.between(0.15, 1 if protocol == "presence" else 20) / p / mean.mean()
    n, survival = rng.poisson(mean), rng.pick(0, 0.5, 0.8)
    for t in range(1, periods):
        gains = np.maximum(mean[:, t] - survival * mean[:, t - 1], 0)
        n[:, t] = rng.binomial(n[:, t - 1], survival) + rng.poisson(gains)
    logit = np.log(p / (1 - p)) + rng.noise((0, 0.4), 9)[observer]
    detection = 1 / (1 + np.exp(-(logit - 0.3 * wind + rng.noise((0, 0.3, 0.7), shape))))

    y = _counted(rng, protocol, n, mean, detection)
    y[rng.random((sites, periods)) < rng.pick(0, 0.1, 0.35) * (periods > 1)] = np.nan
    by_period, by_visit = {"observer": observer[..., 0]}, {"wind": wind}
    if protocol == "distance":
        by_period, by_visit = by_period | {"wind": wind[..., 0]}, None
    by_site = {"elev": elev, "region": region}
    covariates = {"site_covs": by_site, "period_covs": by_period, "visit_covs": by_visit}
    return {"y": y, "times": times, **covariates}


def _counted(rng, protocol, n, mean, chance):
    if protocol == "distance":
        scale = 20 + 70 * chance[..., :1]
        chance = np.diff(-np.exp(-((BREAKS / scale) ** 2) / 2)) * 2 * (scale / 100) ** 2
    if protocol == "removal":
        chance = chance * np.cumprod(np.insert(1 - chance[..., :-1], 0, 1, -1), -1)
    if rng.random() < 0.5:
        y = rng.poisson(rng.pick(mean, n)[..., None] * chance)
    elif protocol in ("distance", "removal"):
        y = rng.multinomial(n, np.append(chance, 1 - chance.sum(-1, keepdims=True), -1))[..., :-1]
    else:
        y = rng.binomial(n[..., None], chance)
    return np.minimum(y, 1.0) if protocol == "presence" else y.astype(float)


def _models(rng, periods, protocol):
    dynamics = "closed" if periods == 1 else rng.pick(*_DYNAMICS)
    fixed = {"lam": rng.pick("~ 1", "~ elev", "~ poly(elev, 2)"), "p": rng.pick("~ 1", "~ wind")}
    if dynamics == "reshuffle":
        fixed["lam"] += rng.pick(" + period", " + factor(period)")
    elif dynamics != "closed":
        fixed["gamma"] = rng.pick("~ 1", "~ 1", "~ 1", "~ elev")
    terms = [("lam", "(1 | region)"), ("lam", "(1 | site)"), ("p", "(1 | observer)")]
    terms += [("lam", "s(elev)")] * fixed["lam"].startswith("~ 1")
    terms += [("gamma", "(1 | period)")] * ("gamma" in fixed and periods > 5)
    whole = dict(fixed)
    for place in rng.permutation(len(terms))[: rng.pick(0, 0, 0, 1, 1, 2)]:
        whole[terms[place][0]] += f" + {terms[place][1]}"
    mixture = rng.pick("poisson", "poisson", "negbin", "negbin", "zip")
    shared = {"dynamics": dynamics, "protocol": protocol}
    return whole | shared | {"mixture": mixture}, fixed | shared | {"mixture": "poisson"}
