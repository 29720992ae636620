"""Data sets whose groups are known because they are drawn here: blobs, curves, solids and noise."""

import numpy as np
from numpy import pi
from scipy.spatial.distance import pdist


class Pen:
    """Draws rows in simple shapes."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def blob(self, n, centre, spread=1):
        return self.rng.normal(centre, spread, (n, len(centre)))

    def box(self, n, low, high):
        return self.rng.uniform(low, high, (n, len(low)))

    def sphere(self, n, d):
        rows = self.blob(n, [0] * d)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def disc(self, n, centre, radius):
        return centre + radius * self.sphere(n, 2) * self.rng.random((n, 1)) ** 0.5

    def curve(self, n, function, blur, even=False):
        """Scatter rows about `function`, which maps [0, 1] to a tuple of coordinates."""
        t = np.linspace(0, 1, n) if even else self.rng.random(n)
        return self.rng.normal(np.column_stack(function(t)), blur)

    def arc(self, n, radius, blur, centre=(0, 0), turn=(0, 2 * pi), even=False):
        def circle(t):
            angles = np.interp(t, (0, 1), turn)
            return radius * np.cos(angles), radius * np.sin(angles)

        return self.curve(n, circle, blur, even) + centre

    def lines(self, n, corners, blur):
        stops = np.linspace(0, 1, len(corners))
        columns = np.transpose(corners)
        return self.curve(n, lambda t: [np.interp(t, stops, column) for column in columns], blur)

    def spirals(self, k, n, turns, blur, even=False):
        def arm(t):
            radii = np.sqrt(0.04 + 0.96 * t)
            return radii, 2 * pi * turns * radii

        arms = [self.curve(n, arm, 0, even).T for _ in range(k)]
        points = [r * np.exp(1j * (a + 2 * pi * i / k)) for i, (r, a) in enumerate(arms)]
        return [self.rng.normal(np.column_stack([z.real, z.imag]), blur) for z in points]

    def centres(self, k, d, apart):
        """Pack k points about as tightly as they go at least `apart` from one another."""
        points, side = [], apart * k ** (1 / d)
        while len(points) < k:
            point, side = self.rng.uniform(0, side, d), side * 1.0003
            if all(np.linalg.norm(point - other) > apart for other in points):
                points.append(point)
        return points

    def turned(self, rows):
        return rows @ np.linalg.qr(self.blob(rows.shape[1], [0] * rows.shape[1]))[0]


def single_groups(pen):
    rng = pen.rng
    return {
        "Gaussian": pen.blob(1000, (0, 0)),
        "Gaussian 10-d": pen.blob(500, [0] * 10) @ pen.blob(10, [0] * 10),
        "interval": pen.box(3000, [0], [1]),
        "small square": pen.box(300, (0, 0), (1, 1)),
        "square": pen.box(5000, (0, 0), (1, 1)),
        "cube 5-d": pen.box(3000, [0] * 5, [1] * 5),
        "log-normal": rng.lognormal(size=(2000, 2)),
        "log-normal 5-d": rng.lognormal(size=(3000, 5)),
        "Student": rng.standard_t(3, (3000, 3)),
        "Poisson": rng.poisson(3, (3000, 3)) * 1.0,
        "exponential 12-d": rng.exponential(size=(1000, 12)),
        "ring": pen.arc(1500, 1, 0.05),
        "banana": pen.arc(600, 1, 0.12, turn=(0, pi)),
    }


def blobs(pen):
    rng, blob, centres = pen.rng, pen.blob, pen.centres
    corners = np.array([(0, 0), (7, 0), (3, 7)])
    return {
        "3 tiny blobs": [blob(15, c) for c in centres(3, 2, 9)],
        "3 small blobs": [blob(40, c) for c in centres(3, 2, 5)],
        "5 overlapping blobs": [blob(200, c) for c in centres(5, 2, 3.6)],
        "7 blobs 3-d": [blob(30, c, rng.uniform(0.3, 1)) for c in centres(7, 3, 8)],
        "50 blobs": [blob(150, c) for c in centres(50, 2, 4.5)],
        "15 heavy-tailed ellipses": [
            pen.turned(rng.standard_t(8, (330, 2)) * rng.uniform(0.6, 1.1, 2)) + c
            for c in centres(15, 2, 3.8)
        ],
        "unequal sizes": [blob(2000, (0, 0), 2), blob(200, (10, 0)), blob(30, (-2, 11), 0.5)],
        "dense and sparse": [blob(100, (0, 0), 0.4), blob(100, (5, 0), 1.6)],
        "blobs of blobs": [blob(100, 6 * far + near) for far in corners for near in corners],
        "13-d": [blob(n, rng.normal(size=13), rng.uniform(0.6, 1.3, 13)) for n in (60, 70, 50)],
        "correlated 30-d": [
            pen.turned(blob(200, [0] * 30, np.geomspace(2, 0.2, 30))) + rng.normal(size=30)
            for _ in range(4)
        ],
        "50-d": [blob(60, rng.normal(0, 0.8, 50)) for _ in range(5)],
        "skewed 8-d": [np.exp(blob(n, rng.normal(0, 0.7, 8), 0.35)) for n in (400, 300, 100)],
        "Student 10-d": [
            blob(400, [0] * 10) / np.sqrt(rng.chisquare(5, (400, 1)) / 5) + c
            for c in centres(5, 10, 7)
        ],
        "idle columns": [
            np.hstack([blob(200, c), pen.box(200, [0] * 6, [9] * 6)]) for c in centres(4, 2, 6)
        ],
        "integers": [blob(500, c, 1.5).round() for c in centres(4, 3, 8)],
    }


def shapes(pen):
    blob, arc, lines, box = pen.blob, pen.arc, pen.lines, pen.box

    def moons(n, blur):
        return [arc(n, 1, blur, turn=(0, pi)), arc(n, 1, blur, (1, 0.5), (pi, 2 * pi))]

    def link(order):
        return np.column_stack([arc(500, 1, 0.07), blob(500, [0], 0.07)])[:, order]

    tilt = np.array([[1, 1], [-1, 1]]) / 2
    return {
        "small moons": moons(150, 0.06),
        "moons": moons(1000, 0.1),
        "2 rings": [arc(500, radius, 0.1) for radius in (1, 3)],
        "3 sparse rings": [arc(100, 1, 0.08), arc(150, 2.2, 0.08), arc(200, 3.4, 0.08)],
        "links": [link([0, 1, 2]), np.add(link([0, 2, 1]), (1, 0, 0))],
        "2 spirals": pen.spirals(2, 500, 1.7, 0.015),
        "3 sparse spirals": pen.spirals(3, 105, 1.2, 0.003, even=True),
        "zigzag": [
            lines(120, [(0, 0), (1, 2), (2, 0), (3, 2), (4, 0)], 0.06),
            *(lines(70, [(0, y), (4, y)], 0.06) for y in (-1, 3)),
        ],
        "4 lines": [lines(150, [(0, y), (10, y + 2)], 0.1) for y in range(4)],
        "waves": [
            pen.curve(1000, lambda t: (10 * t, np.sin(10 * t)), 0.08) + np.array([0, 1.2 * i])
            for i in range(4)
        ],
        "touching squares": [np.add(box(400, (-1, -1), (1, 1)) @ tilt, (x, 0)) for x in (0, 2.02)],
        "boxes": [box(500, (0, 0), (4, 4)), box(200, (4.6, 0), (6, 4)), box(200, (0, 4.6), (6, 6))],
        "ball in a cup": [pen.disc(90, (0, 0), 0.75), arc(150, 1.7, 0.2, turn=(3.5, 6))],
        "horseshoe": [
            arc(110, 4, 0.15, turn=(-0.6, 3.8), even=True),
            *(blob(95, (x, 0), 0.6) for x in (-1.5, 1.5)),
        ],
        "face": [
            arc(500, 5, 0.08),
            arc(200, 3, 0.1, turn=(3.8, 5.6)),
            *(blob(100, c, 0.3) for c in [(-2, 1.5), (2, 1.5), (0, 0)]),
        ],
        "shell": [blob(300, (0, 0, 0), 0.5), pen.rng.normal(4 * pen.sphere(1000, 3), 0.1)],
        "maze": [
            lines(1200, [(0, 0), (8, 0), (8, 4), (2, 4)], 0.12),
            lines(1200, [(6, 2), (0, 2), (0, 6), (8, 6)], 0.12),
        ],
    }


def amid_noise(pen):
    """Return groups with the uniform noise that they lie in."""
    solids = [
        pen.box(1500, (0, 0), (6, 1.5)),
        pen.arc(1500, 2, 0.18, (3, 5)),
        pen.disc(700, (3, 5), 0.9),
        pen.lines(1500, [(7.5, 0), (7.5, 7), (11, 7)], 0.25),
        pen.disc(1200, (10, 3), 1.4),
    ]
    spots = [pen.blob(300, c) for c in [(0, 0), (8, 0), (3, 8), (12, 9)]]
    rings = [pen.arc(500, radius, 0.1) for radius in (1, 3)]
    return {
        "solids in noise": (solids, pen.box(700, (-1, -1), (12, 8))),
        "blobs in noise": (spots, pen.box(400, (-6, -6), (18, 15))),
        "rings in noise": (rings, pen.box(60, (-4, -4), (4, 4))),
    }


def generate(seed):
    """Return each set's rows and their classes, by name. Class 0 is noise."""
    pen = Pen(seed)
    sets = {name: ([rows], None) for name, rows in single_groups(pen).items()}
    sets |= {name: (groups, None) for name, groups in (blobs(pen) | shapes(pen)).items()}
    return {name: _labelled(*parts) for name, parts in (sets | amid_noise(pen)).items()}


def long_groups(seed):
    """Return a table and its classes. One or two factors, common to all rows, draw its groups out.

    The groups are 4.5 to 8 deviations apart. By turns they are Gaussian, each of its own shape,
    heavy-tailed, or skewed.
    """
    rng = np.random.default_rng(seed)
    d, k, n_factors = rng.choice([4, 6, 10, 16, 30]), rng.integers(2, 7), rng.integers(1, 3)
    n = k * rng.choice([70, 200, 800])
    groups = rng.choice(k, n, p=rng.dirichlet(np.full(k, 8)))
    centres, X = rng.normal(size=(k, d)), rng.normal(size=(n, d))
    if seed % 4 == 1:
        X += np.einsum("nd,nde->ne", X, rng.normal(0, 0.5 / d**0.5, (k, d, d))[groups])
    if seed % 4 == 2:
        X /= np.sqrt(rng.chisquare(7, (n, 1)) / 7)
    X += centres[groups] * rng.uniform(4.5, 8) / pdist(centres).min()
    X += rng.normal(size=(n, n_factors)) @ rng.normal(0, rng.choice([2, 4, 8]), (n_factors, d))
    if seed % 4 == 3:
        X = np.exp(X / X.std(axis=0) / 4)
    return X * 10 ** rng.uniform(-1, 1, d), groups + 1


def _labelled(groups, noise):
    parts = [groups[0][:0] if noise is None else noise, *groups]
    return np.vstack(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
