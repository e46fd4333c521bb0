"""SciPy distributions as models of the samples: checking them, naming them, and averaging over them."""

from typing import Any

import numpy as np
from scipy.special import expit

from ._checks import Array

Distribution = Any  #: a frozen SciPy distribution of one variable, such as ``scipy.stats.norm(0, 2)``

_LOG_ODDS = np.linspace(-32, 32, 257)  # of the quantiles that cut a continuous distribution into cells
_PARTS = 128  # of a cell. A jump in a density then moves a probability by less than 1e-3
_MOST_VALUES = 1 << 20  # of a discrete distribution, on either side of its median
_MOST_LEFT_OUT = 1e-6  # the probability that may lie beyond those


class TooManyValues(ValueError):
    """A discrete distribution is spread too widely to be summed over."""


def is_distribution(value: object) -> bool:
    """Whether `value` is meant as a distribution, and not as a number."""
    return hasattr(value, "cdf")


def frozen(name: str, value: Any) -> Distribution:
    """`value` as a frozen distribution of one variable, or a ValueError about the argument `name`."""
    if getattr(value, "numargs", None) == 0:  # it has no parameters to freeze, as a histogram has none
        value = value()
    ends = np.array(value.support(), dtype=float) if hasattr(value, "dist") and hasattr(value, "rvs") else None
    if ends is None or ends.shape != (2,):
        raise ValueError(f"{name} must be one frozen SciPy distribution, such as stats.norm(0, 2); got {value!r}")
    if np.isnan(ends).any():
        raise ValueError(f"{name} has parameters that SciPy does not allow: {describe(value)}")
    return value


def describe(distribution: Distribution) -> str:
    """The `distribution` as it would be typed, such as ``norm(0, scale=2)``."""
    named = [("", value) for value in distribution.args] + [(f"{key}=", v) for key, v in distribution.kwds.items()]
    arguments = [f"{name}{value}" if np.ndim(value) else f"{name}{value:g}" for name, value in named]
    return f"{distribution.dist.name}({', '.join(arguments)})"


def is_discrete(distribution: Distribution) -> bool:
    """Whether the `distribution` has probabilities, and not a density."""
    return hasattr(distribution.dist, "pmf")


def log_likelihood(distribution: Distribution, x: Array) -> Array:
    """The logarithm of the `distribution`'s density at each `x`, or of its probability."""
    return distribution.logpmf(x) if is_discrete(distribution) else distribution.logpdf(x)


def quadrature(distribution: Distribution, jumps: list[float]) -> tuple[Array, Array]:
    """Rising points and their probabilities, for averaging over a `distribution` a function with those `jumps`."""
    points, weights = _values(distribution) if is_discrete(distribution) else _nodes(distribution, jumps)
    return points[weights > 0], weights[weights > 0] / weights.sum()


def _values(distribution: Distribution) -> tuple[Array, Array]:
    if hasattr(distribution.dist, "xk"):  # it was made from a list of values
        listed = distribution.dist.xk
        return listed + (distribution.support()[0] - listed[0]), distribution.dist.pk
    # Far quantiles of a heavy tail can take SciPy hours, so widen a window about the median instead.
    median = distribution.median()
    reach = 64
    while True:
        points = median + np.arange(-reach, reach + 1.0)
        weights = distribution.pmf(points)
        left_out = 1 - weights.sum()
        is_whole = reach >= _MOST_VALUES or weights[[0, -1]].max() < 1e-20
        if is_whole and left_out < _MOST_LEFT_OUT:
            return points, weights
        if reach >= _MOST_VALUES:
            raise TooManyValues(f"{describe(distribution)} has too many values to sum over: use simulate")
        reach *= 4


def _nodes(distribution: Distribution, jumps: list[float]) -> tuple[Array, Array]:
    """Gauss's two-point rule on equal parts of each cell, scaled to the cell's exact probability."""
    tails = expit(_LOG_ODDS[_LOG_ODDS <= 0])
    quantiles = np.r_[distribution.ppf(tails), distribution.isf(tails)]
    quantiles = quantiles[np.isfinite(quantiles)]
    edges = np.unique(np.r_[quantiles, np.clip(jumps, quantiles.min(), quantiles.max())])
    below = distribution.cdf(edges)
    cells = np.where(below[1:] < 0.5, np.diff(below), -np.diff(distribution.sf(edges)))  # each keeps its digits
    places = (np.arange(_PARTS)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)).ravel() / _PARTS
    points = edges[:-1, None] + np.diff(edges)[:, None] * places
    with np.errstate(all="ignore"):  # rounding can put a point on a pole of the density
        density = np.nan_to_num(distribution.pdf(points), posinf=0.0)
        weights = np.nan_to_num(density / density.sum(axis=1, keepdims=True)) * cells[:, None]
    return points.ravel(), weights.ravel()
