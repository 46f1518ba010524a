"""Data with known effects. Each generator takes (n, rng) and includes each row's true `effect`."""

import numpy as np
import pandas as pd
from scipy.special import expit

FORMULA = "y ~ treat | x1 + x2 + x3 + x4 + x5"


def covariates(n, rng):
    """Three normal columns, a skewed one and a binary one."""
    x = rng.normal(size=(5, n))
    x[3], x[4] = np.exp(x[3] / 2), x[4] > 0.3
    return x


def assign(x, rng, extra=0.0):
    index = 0.8 * x[0] - 0.4 * x[1] + 0.4 * (x[3] - 1.1) + 0.4 * x[4] - 0.4 + extra
    return rng.random(x.shape[1]) < expit(index)


def frame(x, treat, y, effect, **more):
    columns = {f"x{j + 1}": column for j, column in enumerate(x)}
    return pd.DataFrame({"y": y, "treat": treat.astype(int), **columns, "effect": effect, **more})


def plane(x):
    return 2 * x[0] + x[1] - x[2] + x[3] + x[4]


def curved(x):
    return 2 * np.sin(1.5 * x[0]) + x[1] ** 2 + x[0] * x[2] + 2 * np.log(x[3]) + x[4] * x[1]


def additive(baseline, effect, noise=lambda x, treat: 1.0):
    def generate(n, rng):
        x = covariates(n, rng)
        treat = assign(x, rng)
        y = baseline(x) + treat * effect(x) + noise(x, treat) * rng.normal(size=n)
        return frame(x, treat, y, effect(x))

    return generate


def binary(n, rng):
    x = covariates(n, rng)
    treat = assign(x, rng)
    untreated, treated = (expit(0.5 * plane(x) - 1.2 + shift) for shift in (0.0, 0.8))
    return frame(x, treat, rng.random(n) < np.where(treat, treated, untreated), treated - untreated)


def clustered(n, rng):
    """Fifty clusters that share a covariate, a chance of treatment, a level and an effect."""
    n_clusters = 50 if n <= 1_000 else n // 20
    cluster = np.arange(n) % n_clusters
    shared, lean, level, gain = rng.normal(size=(4, n_clusters))[:, cluster]
    x = covariates(n, rng)
    x[1] = shared
    treat, effect = assign(x, rng, lean), 1 + 0.3 * gain
    y = plane(x) + 0.7 * level + treat * effect + rng.normal(size=n)
    return frame(x, treat, y, effect, cluster=cluster)


def treated_by_cluster(n, rng):
    """Whole clusters are treated, and two of the covariates describe the cluster."""
    n_clusters = 50 if n <= 1_000 else n // 20
    cluster = np.arange(n) % n_clusters
    x, shared = covariates(n, rng), covariates(n_clusters, rng)
    treat, level = assign(shared, rng)[cluster], rng.normal(size=n_clusters)[cluster]
    x[:2] = shared[:2, cluster]
    y = plane(x) + 0.7 * level + treat + rng.normal(size=n)
    return frame(x, treat, y, 1.0, cluster=cluster)


def surveyed(favoured):
    """The favoured rows are three times as likely to be sampled."""

    def generate(n, rng):
        data = SCENARIOS["varying effect"](3 * n + 200, rng)
        chance = np.where(data.eval(favoured), 0.9, 0.3)
        return data.assign(weight=1 / chance)[rng.random(len(data)) < chance].head(n)

    return generate


SCENARIOS = {
    "linear": additive(plane, lambda x: 1.0),
    "non-linear": additive(curved, lambda x: 1.0),
    "varying effect": additive(plane, lambda x: 1 + x[0]),
    "non-linear effect": additive(curved, lambda x: 1 + 0.5 * x[0] ** 2 + np.sin(x[1])),
    "binary outcome": binary,
    "unequal variances": additive(
        plane, lambda x: 1.0, lambda x, treat: (1 + treat) * np.exp(0.3 * x[0])
    ),
    "clusters": clustered,
    "sampling weights": surveyed("x1 > 0"),
    "sampling on the outcome": surveyed("y > 2"),
    "treated by cluster": treated_by_cluster,
}
OPTIONS = {
    "clusters": {"cluster": "cluster"},
    "treated by cluster": {"cluster": "cluster"},
    "sampling weights": {"sample_weights": "weight"},
    "sampling on the outcome": {"sample_weights": "weight"},
}


def true_effects(generate):
    """The population ATE and ATT, from two million rows."""
    data = generate(2_000_000, np.random.default_rng(0))
    weight = data.get("weight", 1.0 + 0 * data.effect)
    return {
        "ATE": np.average(data.effect, weights=weight),
        "ATT": np.average(data.effect, weights=weight * data.treat),
    }
