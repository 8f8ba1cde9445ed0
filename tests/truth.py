"""Systems whose drift is known by quadrature, and a test of a certificate against it."""

import itertools
from dataclasses import dataclass

import numpy as np

from bcnb import Box, Problem


def on_line(horizon=3, **changes):
    parts = {"domain": Box(-1, 1), "initial": Box(-0.2, 0.2), "unsafe": Box(0.7, 1)}
    return Problem(**parts | changes, horizon=horizon)


def in_square(horizon=3, **changes):
    parts = {
        "domain": Box([-1, -1], [1, 1]),
        "initial": Box([-0.2, -0.2], [0.2, 0.2]),
        "unsafe": Box([-1, 0.7], [1, 1]),
    }
    return Problem(**parts | changes, horizon=horizon)


def grid(lower, upper, count):
    return np.array(list(itertools.product(*np.linspace(lower, upper, count).T)))


@dataclass(frozen=True)
class Linear:
    """x+ = gain x + shift + noise, which is normal, or uniform within `size` if `bounded`."""

    dim: int = 1
    gain: float | tuple = 0.5
    size: float | tuple = 0.1
    shift: float = 0.0
    bounded: bool = False

    def mean(self, x):
        return np.multiply(self.gain, x) + self.shift

    def step(self, x, rng):
        noise = rng.uniform(-1, 1, x.shape) if self.bounded else rng.normal(size=x.shape)
        return self.mean(x) + noise * self.size

    def sample(self, count=2000, seed=0):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 1, (count, self.dim))
        return x, self.step(x, rng)

    def expectation(self, function, x):
        """E function(x+) from each row of x, by the midpoint rule."""
        count = 400 if self.dim == 1 else 36
        edge = np.full(self.dim, (1 if self.bounded else 7) * (1 - 1 / count))
        nodes = grid(-edge, edge, count)
        weights = np.exp(-0.5 * (nodes**2).sum(axis=1) * (not self.bounded))
        reached = self.mean(x)[:, None] + nodes * self.size
        return function(reached.reshape(-1, self.dim)).reshape(len(x), -1) @ weights / weights.sum()


def steps_of(cert):
    return range(cert.problem.horizon if cert.time_varying else 1)


def true_drift(cert, system, x, t=0):
    return system.expectation(lambda y: cert.barrier(y, t + 1), x) - cert.barrier(x, t)


def assert_set_conditions(cert):
    """The bound follows from the levels, and the barrier keeps to them, however far out."""
    problem = cert.problem
    spent = cert.eta + (cert.c and cert.c * problem.horizon)
    assert 0 < cert.probability <= 1 - spent / cert.gamma + 1e-12
    count, (lower, upper) = (401 if problem.dim == 1 else 41), problem.domain.bounds()
    boxes = [(lower - k * (upper - lower), upper + k * (upper - lower)) for k in (0, 1, 1e6)]
    boxes += [np.clip(piece.bounds(), lower, upper) for piece in problem.initial + problem.unsafe]
    x = np.vstack([grid(*box, count) for box in boxes])
    inside = problem.domain.contains(x)
    bad = problem.is_unsafe(x) | (~inside & (problem.on_exit == "unsafe"))
    assert cert.barrier(x[problem.is_initial(x) & inside]).max() <= cert.eta + 1e-12
    for t in range(len(steps_of(cert)) + cert.time_varying):
        assert cert.barrier(x, t).min() >= -1e-12
        assert cert.barrier(x[bad], t).min() >= cert.gamma - 1e-12


def assert_true(cert, system):
    """Every condition of the certificate holds on the true system."""
    assert cert.probability > 0, cert.reason
    assert_set_conditions(cert)
    x = grid(*cert.problem.domain.bounds(), 101 if system.dim == 1 else 11)
    for t in steps_of(cert):
        stated = cert.drift(x, t)
        assert (true_drift(cert, system, x, t) <= stated + 1e-9).all()
        assert stated.max() <= cert.c + 1e-9
