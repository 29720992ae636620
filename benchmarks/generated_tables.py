"""Random tables and vectors: with groups, whose classes are known, and without."""

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import cdist


def gaussian_groups(seed):
    """Return groups of random number, size, spread and distance, some skewed or heavy-tailed."""
    rng = np.random.default_rng([seed, 1])
    d = int(rng.choice([2, 2, 3, 4, 6, 9, 14, 24, 40, 100]))
    k = int(log_uniform(rng, 2, 12 if rng.random() < 0.7 else 80))
    n = int(np.clip(k * log_uniform(rng, 12, 300), 80, 2000))
    shares = rng.dirichlet(np.full(k, rng.choice([1.5, 5, 50])))
    groups = np.r_[np.arange(k).repeat(4), rng.choice(k, n, p=shares)]
    n, n_telling = len(groups), min(d, rng.choice([1, 2, 4, 8, 30]))
    centres, side = [], 0.3
    while len(centres) < k:  # about as tightly as they pack, at least 1 apart
        centre, side = rng.normal(0, side, n_telling), side * 1.002
        if all(np.linalg.norm(centre - other) > 1 for other in centres):
            centres.append(centre)
    X = rng.normal(size=(n, d))
    if rng.random() < 0.5:
        X += np.einsum("nd,nde->ne", X, rng.normal(0, 0.4 / d**0.5, (k, d, d))[groups])
    X *= rng.lognormal(0, rng.choice([0, 0.2, 0.35]), k)[groups, None]
    if rng.random() < 0.3:
        X /= np.sqrt(rng.chisquare(8, (n, 1)) / 8)
    X[:, :n_telling] += np.array(centres)[groups] * log_uniform(rng, 3.2, 16)
    if rng.random() < 0.6:
        X = X @ rotation(rng, d)
    if rng.random() < 0.3 and d > 3:
        X += rng.normal(size=(n, 1)) @ rng.normal(0, rng.choice([1, 3]), (1, d))
    if rng.random() < 0.25:
        X = np.exp(X / X.std(axis=0) / 2.5)
    return X * (10 ** rng.uniform(-2, 2, d) if rng.random() < 0.3 else 1), groups


def amid_noise(seed):
    """Return groups in a few columns, with a thin background that goes with the nearest."""
    rng = np.random.default_rng([seed, 4])
    k, d, size = rng.integers(2, 9), rng.choice([2, 2, 3, 5]), rng.integers(100, 400)
    groups = np.r_[np.arange(k).repeat(size), np.full(int(k * size * rng.uniform(0.03, 0.4)), -1)]
    centres = rng.permuted(np.tile(np.arange(k), (d, 1)), axis=1).T * rng.uniform(6, 15)
    X = rng.normal(centres[groups])
    X[groups < 0] = rng.uniform(-8, centres.max() + 8, ((groups < 0).sum(), d))
    return X, np.where(groups < 0, cdist(X, centres).argmin(axis=1), groups)


def replicates(seed):
    """Return a few precise measurements of each of many things."""
    rng = np.random.default_rng([seed, 6])
    k, d = int(log_uniform(rng, 8, 120)), rng.choice([4, 10, 30, 100])
    groups = np.arange(k).repeat(rng.integers(3, 9, k))
    errors = log_uniform(rng, 0.005, 0.2) * rng.normal(size=(len(groups), d))
    return rng.normal(size=(k, d))[groups] + errors, groups


def spending(seed):
    """Return customers who spend much in their kind's columns, and little or nothing in others."""
    rng = np.random.default_rng([seed, 5])
    k, n = rng.integers(2, 6), rng.integers(500, 2000)
    groups, columns = rng.integers(k, size=n), np.arange(rng.integers(k, 3 * k)) % k
    much, little = rng.lognormal([[[rng.uniform(4.5, 6)]], [[2]]], 0.6, (2, n, len(columns)))
    little[rng.random(little.shape) < rng.uniform(0.2, 0.8)] = 0
    return np.log1p(np.where(columns == groups[:, None], much, little)), groups


def topics(seed, n, k, d=96, skew=0.9, decay=0.25, noise=0.9):
    """Return unit vectors about k centres, whose chances fall as rank ** -skew."""
    rng, spreads = np.random.default_rng(seed), np.arange(1, d + 1, dtype=np.float32) ** -decay
    chances = np.arange(1, k + 1) ** -float(skew)
    groups = rng.choice(k, n, p=chances / chances.sum())
    X = rng.standard_normal((n, d), np.float32) * np.float32(noise * spreads.mean())
    X += (rng.standard_normal((k, d), np.float32) * spreads)[groups]
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    return X, groups


def random_topics(seed):
    rng = np.random.default_rng([seed, 2])
    k = int(log_uniform(rng, 4, 250))
    n = int(np.clip(k * log_uniform(rng, 5, 100), 200, 2500))
    shape = rng.choice([0, 0.5, 1]), rng.uniform(0.1, 0.6), log_uniform(rng, 0.6, 2.2)
    return topics(seed, n, k, rng.choice([48, 128]), *shape)


def drifting_states(seed):
    """Return the readings of a machine that keeps each state for a run, while they drift."""
    rng = np.random.default_rng([seed, 3])
    k, d, length = rng.integers(2, 7), rng.integers(6, 13), rng.integers(40, 120)
    groups = rng.permutation(np.arange(5 * k) % k).repeat(length)
    drift = lfilter(
        [0.1], [1, -rng.uniform(0.97, 0.998)], rng.normal(size=(len(groups), d)), axis=0
    )
    return rng.uniform(6, 10) * np.eye(d)[groups] + drift, groups


def cytometry(seed, n=1_000_000, k=24, d=24, rarest=100):
    """Return populations whose sizes fall geometrically, each with 40% of the markers."""
    rng, ratios = np.random.default_rng(seed), np.linspace(1.01, 4, 3000)
    ratio = ratios[np.searchsorted(rarest * (ratios**k - 1) / (ratios - 1), n)]
    groups = rng.permutation(np.arange(k).repeat((rarest * ratio ** np.arange(k)).astype(int)))
    X = np.float32(0.5 * rng.standard_t(6, (len(groups), d)))
    X += np.float32(4 * (rng.random((k, d)) < 0.4))[groups]
    return X, groups


def clouds(seed, n, d):
    """Return rows without groups, by the name of their shape."""
    rng = np.random.default_rng([seed, n, d])
    Z, factors, turn = rng.normal(size=(n, d)), rng.normal(size=(n, 2)), rotation(rng, d)
    return {
        "round Gaussian": Z,
        "decaying Gaussian": Z[::-1] / np.arange(1, d + 1) ** rng.uniform(0.5, 1.5) @ turn,
        "one factor": Z + rng.choice([1, 3, 8]) * factors[:, :1],
        "two factors": Z + factors @ rng.normal(0, [[6], [2]], (2, d)),
        "box": rng.random((n, d)),
        "lognormal": np.exp(Z + rng.choice([0, 0.5]) * factors[:, :1]),
        "Student": Z / np.sqrt(rng.chisquare(4, (n, 1)) / 4),
        "Poisson": rng.poisson(3, (n, d)) * 1.0,
    }


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def rotation(rng, d):
    return np.linalg.qr(rng.normal(size=(d, d)))[0]
