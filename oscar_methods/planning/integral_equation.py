"""The energy SPRT without simulation: its integral equation, solved by Galerkin's method.

The ratio of the energy test (the paper's Section 3.3) is a random walk with independent steps. So from a ratio x,
the probability of a decision and the mean length each obey

    u(x) = g(x) + ∫ u(y) f(y - x) dy,

where the integral runs between the thresholds, and g is what the next step alone contributes. Here f is the density
of a step, scale · t² - shift for a standard normal t. That density is infinite at -shift, which defeats a plain grid.
So u is a Legendre series on each panel of a mesh that has edges at the kinks of u and widens away from them, and the
integrals run over t, where nothing is singular. Dropping the top two degrees gives a second answer, and so an error
estimate.

The numbers that shape the mesh are tuned. They decide only how soon the two answers agree, and no answer is given
unless they do.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import chdtr, chdtrc, erf, erfc

from oscar_lib._checks import Array
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Walk

from . import results
from .absorbing import AbsorbingChain

#: Chosen. The relative difference of the two answers below which the finer one is accepted.
TOLERANCE = 3e-6
#: Tuned. Legendre polynomials on each panel.
_ORDER = 9
#: Tuned. Meshes that are tried, each finer than the last.
_LEVELS = 5
#: Tuned. A mesh of more panels would take too long.
_MOST_PANELS = 220
#: Derived. A standard normal t lies beyond this with probability 1e-25.
_LARGEST_T = 10.5
#: Tuned. Up to a deadline of this many samples, the kinks that it makes are not yet smoothed away.
_SHORT_DEADLINE = 50


def evaluate(test: SPRT, walk: Walk) -> results.Performance | None:
    """Solve the equation on ever finer meshes, until two polynomial degrees agree.

    Parameters
    ----------
    test
        The test.
    walk
        Its statistic's `walk` under the true SNR.

    Returns
    -------
    Performance or None
        None if the steps are not χ² variates, or if the two degrees agree on no mesh.
    """
    if walk.chi_square is None:
        return None
    scale, shift = walk.chi_square
    ceilings = _ceilings(test, walk, scale, shift)
    band = _band(test, walk)
    for level in range(_LEVELS):
        inner = _mesh(band, walk, shift, level)
        if inner is None:
            break
        edges = np.r_[band.log_b - 2 * shift, inner, band.log_a + scale * _LARGEST_T**2]
        generator = _generator(edges, scale, shift)
        first_step = _first_step(edges, scale, shift)
        fine = _system(band, edges, generator, first_step, _ORDER)
        coarse = _system(band, edges, generator, first_step, _ORDER - 2)

        answers = np.clip(fine.answers, 0, ceilings)
        difference = np.abs(answers - np.clip(coarse.answers, 0, ceilings))
        disagreement = float(np.max(difference / np.maximum(answers, results.probability_floor(test))))
        error = max(disagreement, abs(fine.total - 1) / 20)
        if error < TOLERANCE:
            system = coarse if edges.size > 50 else fine  # quantiles need many products of its matrix
            return results.from_equation(test, "integral", answers, error, system.survival)
    return None


def _ceilings(test: SPRT, walk: Walk, scale: float, shift: float) -> Array:
    """Upper bounds on the answers: Wald's inequality, plus the χ² tail at the deadline."""
    exponent = -2 * walk.drift / walk.wald_variance
    deadline = test.max_samples
    bounds = np.exp(np.minimum([-exponent * test.log_b, -exponent * test.log_a], 0))
    if deadline is not None:
        energy = max(test.midpoint + deadline * shift, 0) / scale
        bounds += chdtr(deadline, energy), chdtrc(deadline, energy)
    return np.r_[np.minimum(bounds, 1), deadline or np.inf]


class _Band(NamedTuple):
    """A test's thresholds. Those that no walk can reach by the deadline are drawn in."""

    log_b: float
    log_a: float
    midpoint: float
    max_samples: int | None
    reach: float  #: further than any walk gets


def _band(test: SPRT, walk: Walk) -> _Band:
    deadline = test.max_samples
    spread = math.sqrt(walk.variance)
    reach = math.inf
    if deadline is not None:
        # The drift, twelve standard deviations of the sum, and room for one step far out in its tail.
        reach = abs(walk.drift) * deadline + 12 * spread * math.sqrt(deadline) + 80 * spread
    low = max(test.log_b, -1.5 * reach)
    high = min(test.log_a, 1.5 * reach)
    midpoint = test.midpoint
    if abs(midpoint) >= reach:  # it would only leave a jump for the mesh to stumble over
        midpoint = high if midpoint > 0 else low
    return _Band(low, high, midpoint, deadline, reach)


class _Feature(NamedTuple):
    """A place where the solution changes quickly, and the panel width that it needs."""

    place: float
    width: float


def _landmarks(band: _Band, walk: Walk, shift: float, level: int) -> tuple[list[float], list[_Feature]]:
    """The points that must be panel edges, and the places that need narrow panels."""
    low = band.log_b
    high = band.log_a
    spread = math.sqrt(walk.variance)
    deadline = band.max_samples or math.inf
    # No step is below -shift, so the solution has kinks at multiples of it from each jump, ever fainter.
    kinks = shift * np.arange(1, 5 + 4 * level)
    fine = shift / 4**level

    edges = [low, high]
    features = [_Feature(0.0, math.inf)]
    if -low < band.reach:
        edges += [*(low + kinks)]
        features += [_Feature(low, shift), _Feature(low + shift, fine)]
    if high < band.reach:
        features += [_Feature(high, 2 * shift)]
    if -low < 100 * spread or deadline < _SHORT_DEADLINE:  # the start at 0 is then remembered
        edges += [*-kinks]
        features += [_Feature(-shift, fine)]
    if deadline < math.inf:
        blur = spread * math.sqrt(deadline) / 2**level
        edges += [band.midpoint]
        features += [_Feature(0.0, blur), _Feature(band.midpoint, blur)]
    if deadline < _SHORT_DEADLINE:
        edges += [*(band.midpoint + kinks)]
        features += [_Feature(band.midpoint + shift, fine)]
    return sorted({edge for edge in edges if low <= edge <= high}), features


def _mesh(band: _Band, walk: Walk, shift: float, level: int) -> Array | None:
    """Panel edges, finer at each `level`; None if there would be too many."""
    edges, features = _landmarks(band, walk, shift, level)
    deadline = band.max_samples or math.inf
    speed = abs(walk.drift) + 1e-300

    # A strong drift carries a narrow front to one threshold, and makes the other exponentially rare.
    goal, rare = (band.log_a, band.log_b) if walk.drift > 0 else (band.log_b, band.log_a)
    exponent = 2 * speed / walk.wald_variance
    front = 4.5 * math.sqrt(walk.variance) * math.sqrt(min(abs(goal) / speed, max(deadline, 30)))
    front_travels = speed * min(deadline, abs(goal) / speed) > front
    rare_matters = exponent * abs(rare) < 42  # its probability is above 1e-18

    def widest(start: float, end: float) -> float:
        limit = min(width + 2 * max(start - place, place - end, 0) for place, width in features)
        if front_travels and start < max(goal, 2 * front) and end > min(goal, -2 * front):
            limit = min(limit, front / 1.4**level)
        if rare_matters and exponent * min(abs(start - rare), abs(end - rare)) < exponent * abs(rare) + 10:
            limit = min(limit, 4 / exponent / 1.4**level)
        return min(limit, (band.log_a - band.log_b) / (3 + level))

    panels = list(pairwise(edges))
    starts: list[float] = []
    while panels:
        start, end = panels.pop()
        if end - start > 1.001 * widest(start, end):
            middle = (start + end) / 2
            panels += [(start, middle), (middle, end)]
        else:
            starts.append(start)
        if len(starts) + len(panels) > _MOST_PANELS:
            return None
    return np.array([*sorted(starts), band.log_a])


def _unit_rule(points: int) -> tuple[Array, Array]:
    """Nodes and weights of Gauss-Legendre quadrature between 0 and 1."""
    nodes, weights = leggauss(points)
    return (nodes + 1) / 2, weights / 2


def _basis(offset: Array, width: Array) -> Array:
    """Orthonormal Legendre polynomials, along a new last axis, at `offset` into a panel."""
    values = np.asarray(legvander(2 * offset / width - 1, _ORDER - 1), dtype=np.float64)
    return values * np.sqrt((2 * np.arange(_ORDER) + 1) / width[..., None])


_T_NODES, _T_WEIGHTS = _unit_rule(40)  # over the step; the number is tuned
_X_NODES, _X_WEIGHTS = _unit_rule(_ORDER)  # along a panel; exact for a product of two of the polynomials
#: The identity matrix as that rule computes it, rounding included.
_IDENTITY = (_basis(_X_NODES, np.ones(1)).T * _X_WEIGHTS) @ _basis(_X_NODES, np.ones(1))


def _step_rule(low: Array, high: Array, scale: float, shift: float) -> tuple[Array, Array]:
    """Nodes and probabilities, along a new last axis, for the steps between `low` and `high`."""
    first, last = (np.sqrt(np.clip((step + shift) / scale, 0, _LARGEST_T**2))[:, None] for step in (low, high))
    t = first + (last - first) * _T_NODES
    return scale * t**2 - shift, (last - first) * _T_WEIGHTS * math.sqrt(2 / math.pi) * np.exp(-(t**2) / 2)


def _first_step(edges: Array, scale: float, shift: float) -> Array:
    """The density of the ratio after one sample, as coefficients of shape (panels, order)."""
    steps, mass = _step_rule(edges[:-1], edges[1:], scale, shift)
    width = np.diff(edges)[:, None]
    return np.einsum("pt,pta->pa", mass, _basis(np.clip(steps - edges[:-1, None], 0, width), width))


def _generator(edges: Array, scale: float, shift: float) -> Array:
    """One step's operator minus the identity, shape (panels, order, panels, order)."""
    start = edges[:-1]
    end = edges[1:]
    width = np.diff(edges)
    # As the step grows, the overlap of two panels rises, holds and falls: three smooth pieces between four knots.
    start_to_start = start - start[:, None]
    end_to_end = end - end[:, None]
    knots = np.stack(
        [
            start - end[:, None],
            np.minimum(start_to_start, end_to_end),
            np.maximum(start_to_start, end_to_end),
            end - start[:, None],
        ]
    )
    reached = np.clip(knots, -shift, scale * _LARGEST_T**2 - shift)
    pieces, sources, targets = np.nonzero(reached[1:] > reached[:-1])

    out = np.zeros((width.size, width.size, _ORDER, _ORDER))
    for batch in np.array_split(np.arange(sources.size), sources.size // 64 + 1):
        piece = pieces[batch]
        source = sources[batch]
        target = targets[batch]
        steps, mass = _step_rule(knots[piece, source, target], knots[piece + 1, source, target], scale, shift)
        source_width = width[source, None]
        target_width = width[target, None]
        # Every length comes from differences of nearby edges, so a tiny step keeps its digits.
        ahead = steps - start_to_start[source, target, None]
        overlap = np.minimum(steps - knots[0, source, target, None], knots[3, source, target, None] - steps)
        overlap = np.minimum(overlap, np.minimum(source_width, target_width))
        along = overlap[..., None] * _X_NODES
        left = _basis(np.maximum(-ahead, 0)[..., None] + along, source_width[..., None])
        right = _basis(np.maximum(ahead, 0)[..., None] + along, target_width[..., None])
        blocks = (left * (overlap[..., None] * _X_WEIGHTS)[..., None]).swapaxes(-1, -2) @ right
        # The identity comes off under the integral, for the same reason.
        blocks[source == target] -= _IDENTITY
        np.add.at(out, (source, target), np.einsum("pt,ptab->pab", mass, blocks))

    # The rest of the identity belongs to the steps that leave no overlap of a panel with itself.
    gone = erfc(np.sqrt((width + shift) / (2 * scale))) + erf(np.sqrt(np.maximum(shift - width, 0) / (2 * scale)))
    out[np.diag_indices(width.size)] -= gone[:, None, None] * np.eye(_ORDER)
    return out.transpose(0, 2, 1, 3)


def _system(band: _Band, edges: Array, generator: Array, first_step: Array, order: int) -> AbsorbingChain:
    """The equation on one mesh, with the first `order` polynomials."""
    # The outermost panels lie beyond the thresholds, and only receive.
    root_width = np.sqrt(np.diff(edges))
    size = (edges.size - 3) * order
    inner = generator[1:-1, :order]
    one = np.outer(root_width[1:-1], np.eye(order)[0]).ravel()
    return AbsorbingChain(
        generator=inner[:, :, 1:-1, :order].reshape(size, size),
        exits=[inner[:, :, side, 0].ravel() * root_width[side] for side in (0, -1)],
        first_step=first_step[1:-1, :order].ravel(),
        at_once=[first_step[side, 0] * root_width[side] for side in (0, -1)],
        one=one,
        above=one * np.repeat(edges[1:-2] >= band.midpoint, order),
        deadline=band.max_samples,
    )
