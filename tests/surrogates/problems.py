"""Models whose moments and indices are known in closed form."""

import numpy as np

from appf_uq.samplers import GaussianCopula, Inputs, Normal, Uniform


def uniform(count, low=-1.0, high=1.0):
    return Inputs({f"x{i}": Uniform(low, high) for i in range(count)})


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def fresh_error(surrogate, model, samples=4000):
    x = surrogate.inputs.sample(samples, rng=99)
    return rms(surrogate(x) - np.reshape(model(x), (samples, -1)))


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


ISHIGAMI_INPUTS = uniform(3, -np.pi, np.pi)
_V1, _V2, _V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
ISHIGAMI_VARIANCE = _V1 + _V2 + _V13
ISHIGAMI_FIRST = np.array([_V1, _V2, 0]) / ISHIGAMI_VARIANCE
ISHIGAMI_TOTAL = np.array([_V1 + _V13, _V2, _V13]) / ISHIGAMI_VARIANCE
ISHIGAMI_SHAPLEY = (ISHIGAMI_FIRST + ISHIGAMI_TOTAL) / 2

_A = np.array([0, 1, 4.5, 9, 99])
_PARTS = 1 / (3 * (1 + _A) ** 2)
G_FIRST = _PARTS / (np.prod(1 + _PARTS) - 1)
G_TOTAL = G_FIRST * np.prod(1 + _PARTS) / (1 + _PARTS)


def g_function(x):
    return np.prod((2 * np.abs(x) + _A) / (1 + _A), axis=1)


def correlated_sum(rho):
    """The inputs of ``a + b + c``, where c has a deviation of 2 and is correlated with b.

    Also its variance, and its Shapley effects as Iooss and Prieur (2019) give them.
    """
    inputs = Inputs(
        {"a": Normal(1, 1), "b": Normal(0, 1), "c": Normal(-2, 2)},
        copula=GaussianCopula.uniform(["b", "c"], rho, kind="normal"),
    )
    variance = 6 + 4 * rho
    effects = np.array([1, 1 + 2 * rho + 1.5 * rho**2, 4 + 2 * rho - 1.5 * rho**2]) / variance
    return inputs, variance, effects


def radial_voltages(loads, nodes):
    """A synthetic chain of nodes: nearly linear, with curvature in a few directions."""
    depth = np.linspace(0.02, 1, nodes)
    resistance = 0.1 / loads * np.minimum.outer(np.linspace(0.1, 1, loads), depth)
    return lambda x: 0.5 + np.sqrt(0.25 - x @ resistance)
