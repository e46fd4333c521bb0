"""The energy SPRT without simulation: its integral equation, solved by Galerkin's method.

From a ratio x, any quantity of the test obeys u(x) = g(x) + ∫ u(y) f(y - x) dy between the
thresholds, f being the density of a step, scale · t² - shift for a standard normal t. That density
is infinite at -shift, which defeats a plain grid. Here u is a Legendre series on each panel of a
mesh that has edges at the kinks of u and widens away from them, and the integrals run over t,
where nothing is singular. Dropping the top degrees gives a second answer, and so an error estimate.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import chdtr, chdtrc, erf, erfc

from oscar_lib._checks import Array
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Walk

ORDER = 9  # basis functions per panel
TOLERANCE = 3e-6  # relative
MAX_PANELS = 220
_REACH = 10.5  # |t| beyond this has probability 1e-25


def floor(test: SPRT) -> float:
    """Probabilities below this are held to an absolute error, that of a probability of this size."""
    return 1e-9 if test.max_samples is None else 1e-6


def _unit_rule(points: int) -> tuple[Array, Array]:
    nodes, weights = leggauss(points)
    return (nodes + 1) / 2, weights / 2


_T, _T_WEIGHTS = _unit_rule(40)
_X, _X_WEIGHTS = _unit_rule(ORDER)


def _basis(offset: Array, width: Array) -> Array:
    """Orthonormal Legendre polynomials, along a new last axis, at `offset` into a panel."""
    values = np.asarray(legvander(2 * offset / width - 1, ORDER - 1), dtype=np.float64)
    return values * np.sqrt((2 * np.arange(ORDER) + 1) / width[..., None])


def _step_rule(low: Array, high: Array, scale: float, shift: float) -> tuple[Array, Array]:
    """Nodes and probabilities, along a new last axis, for the steps between `low` and `high`."""
    first, last = (np.sqrt(np.clip((z + shift) / scale, 0, _REACH**2))[:, None] for z in (low, high))
    t = first + (last - first) * _T
    return scale * t**2 - shift, (last - first) * _T_WEIGHTS * math.sqrt(2 / math.pi) * np.exp(-(t**2) / 2)


class _Band(NamedTuple):
    """A test's thresholds. Those that no walk can reach by the deadline are drawn in."""

    log_b: float
    log_a: float
    midpoint: float
    max_samples: int | None
    reach: float  #: further than any walk gets


def _band(test: SPRT, walk: Walk) -> _Band:
    n, spread = test.max_samples, math.sqrt(walk.variance)
    reach = math.inf if n is None else abs(walk.drift) * n + 12 * spread * math.sqrt(n) + 80 * spread
    low, high = max(test.log_b, -1.5 * reach), min(test.log_a, 1.5 * reach)
    # A midpoint out of reach would only leave a jump for the mesh to stumble over.
    midpoint = test.midpoint if abs(test.midpoint) < reach else high if test.midpoint > 0 else low
    return _Band(low, high, midpoint, n, reach)


def _mesh(test: _Band, walk: Walk, shift: float, level: int) -> Array | None:
    """Panel edges, finer at each `level`; None if there would be too many."""
    low, high, spread, n = test.log_b, test.log_a, math.sqrt(walk.variance), test.max_samples or math.inf
    speed, reach = abs(walk.drift) + 1e-300, test.reach
    # Steps stop dead at -shift, so u has kinks at multiples of it from each jump, ever fainter.
    kinks, fine = shift * np.arange(1, 5 + 4 * level), shift / 4**level
    edges, features = [low, high], [(0.0, math.inf)]  # a feature is a place and the panel width there
    if -low < reach:
        edges += [*(low + kinks)]
        features += [(low, shift), (low + shift, fine)]
    if high < reach:
        features += [(high, 2 * shift)]
    if -low < 100 * spread or n < 50:
        edges += [*-kinks]
        features += [(-shift, fine)]
    if n < math.inf:
        blur = spread * math.sqrt(n) / 2**level
        edges += [test.midpoint]
        features += [(0.0, blur), (test.midpoint, blur)]
    if n < 50:
        edges += [*(test.midpoint + kinks)]
        features += [(test.midpoint + shift, fine)]
    # A strong drift carries a narrow front to one threshold, and makes the other exponentially rare.
    h = 2 * speed / walk.wald_variance
    goal, rare = (high, low) if walk.drift > 0 else (low, high)
    front = 4.5 * spread * math.sqrt(min(abs(goal) / speed, max(n, 30)))

    def widest(a: float, b: float) -> float:
        limit = min(size + 2 * max(a - place, place - b, 0) for place, size in features)
        if speed * min(n, abs(goal) / speed) > front and a < max(goal, 2 * front) and b > min(goal, -2 * front):
            limit = min(limit, front / 1.4**level)
        if h * abs(rare) < 42 and h * min(abs(a - rare), abs(b - rare)) < h * abs(rare) + 10:
            limit = min(limit, 4 / h / 1.4**level)
        return min(limit, (high - low) / (3 + level))

    todo = list(pairwise(sorted({x for x in edges if low <= x <= high})))
    starts: list[float] = []
    while todo:
        a, b = todo.pop()
        if b - a > 1.001 * widest(a, b):
            middle = (a + b) / 2
            todo += [(a, middle), (middle, b)]
        else:
            starts.append(a)
        if len(starts) + len(todo) > MAX_PANELS:
            return None
    return np.array([*sorted(starts), high])


def _generator(edges: Array, scale: float, shift: float) -> Array:
    """One step's operator minus the identity, shape (panels, ORDER, panels, ORDER)."""
    start, end, width = edges[:-1], edges[1:], np.diff(edges)
    # As the step grows, the overlap of two panels rises, holds and falls: three smooth pieces.
    a, b = start - start[:, None], end - end[:, None]
    knots = np.stack([start - end[:, None], np.minimum(a, b), np.maximum(a, b), end - start[:, None]])
    reached = np.clip(knots, -shift, scale * _REACH**2 - shift)
    piece, i, j = np.nonzero(reached[1:] > reached[:-1])
    out = np.zeros((width.size, width.size, ORDER, ORDER))
    for part in np.array_split(np.arange(i.size), i.size // 64 + 1):
        p, source, target = piece[part], i[part], j[part]
        z, mass = _step_rule(knots[p, source, target], knots[p + 1, source, target], scale, shift)
        wi, wj = width[source, None], width[target, None]
        # Every length comes from differences of nearby edges, so a tiny step keeps its digits.
        ahead = z - a[source, target, None]
        overlap = np.minimum(z - knots[0, source, target, None], knots[3, source, target, None] - z)
        overlap = np.minimum(overlap, np.minimum(wi, wj))
        along = overlap[..., None] * _X
        left = _basis(np.maximum(-ahead, 0)[..., None] + along, wi[..., None])
        right = _basis(np.maximum(ahead, 0)[..., None] + along, wj[..., None])
        blocks = (left * (overlap[..., None] * _X_WEIGHTS)[..., None]).swapaxes(-1, -2) @ right
        # The identity comes off under the integral, as this same rule computes it.
        blocks[source == target] -= _IDENTITY
        np.add.at(out, (source, target), np.einsum("pt,ptab->pab", mass, blocks))
    gone = erfc(np.sqrt((width + shift) / (2 * scale))) + erf(np.sqrt(np.maximum(shift - width, 0) / (2 * scale)))
    out[np.diag_indices(width.size)] -= gone[:, None, None] * np.eye(ORDER)
    return out.transpose(0, 2, 1, 3)


_IDENTITY = (_basis(_X, np.ones(1)).T * _X_WEIGHTS) @ _basis(_X, np.ones(1))


class _System:
    """The equation on one mesh, with the first `order` polynomials."""

    def __init__(self, test: _Band, edges: Array, generator: Array, first: Array, order: int) -> None:
        # The outermost panels lie beyond the thresholds, and only receive.
        root_width, size = np.sqrt(np.diff(edges)), (edges.size - 3) * order
        inner = generator[1:-1, :order]
        self._first = first[1:-1, :order].ravel()
        self._powers = [inner[:, :, 1:-1, :order].reshape(size, size)]  # K^(2^k) - I
        self._one = np.outer(root_width[1:-1], np.eye(order)[0]).ravel()
        exits = [inner[:, :, k, 0].ravel() * root_width[k] for k in (0, -1)]
        solved = np.linalg.solve(-self._powers[0], np.column_stack([*exits, self._one]))
        if test.max_samples is not None:
            above = self._one * np.repeat(edges[1:-2] >= test.midpoint, order)
            forced = np.column_stack([self._one - above, above, 0 * above])
            solved = forced + self._change(forced - solved, test.max_samples - 1)
        at_once = first[0, 0] * root_width[0], first[-1, 0] * root_width[-1], 1.0
        self.answers: Array = at_once + self._first @ solved  #: P(accept H0), P(accept H1), ASN
        # Rounding loses about 1e-16 of the probability per step, which shows after 1e10 steps.
        self.total = float(self.answers[:2].sum())
        self.answers /= self.total

    def _change(self, values: Array, steps: int) -> Array:
        """(K^steps - I) values, by repeated squaring."""
        change = np.zeros_like(values)
        for bit in range(steps.bit_length()):
            if bit == len(self._powers):
                power = 2 * self._powers[-1] + self._powers[-1] @ self._powers[-1]
                power[np.abs(power) < 1e-100] = 0  # subnormal numbers are very slow
                self._powers.append(power)
            if steps >> bit & 1:
                change += self._powers[bit] @ (values + change)
        return change

    def survival(self, n: int) -> float:
        return float(self._first @ (self._one + self._change(self._one, n - 1)))


def _ceilings(test: SPRT, walk: Walk, scale: float, shift: float) -> Array:
    """Upper bounds on the answers: Wald's inequality, plus the χ² tail at the deadline."""
    h, n = -2 * walk.drift / walk.wald_variance, test.max_samples
    bounds = np.exp(np.minimum([-h * test.log_b, -h * test.log_a], 0))
    if n is not None:
        energy = max(test.midpoint + n * shift, 0) / scale
        bounds += chdtr(n, energy), chdtrc(n, energy)
    return np.r_[np.minimum(bounds, 1), n or np.inf]


def solve(test: SPRT, walk: Walk) -> tuple[Array, float, Callable[[int], float]] | None:
    """(P(accept H0), P(accept H1), ASN), their relative error and the survival function.

    Returns None, never a doubtful answer, if the two degrees fail to agree on every mesh.
    """
    assert walk.chi_square is not None
    scale, shift = walk.chi_square
    ceilings = _ceilings(test, walk, scale, shift)
    band = _band(test, walk)
    for level in range(5):
        inner = _mesh(band, walk, shift, level)
        if inner is None:
            break
        edges = np.r_[band.log_b - 2 * shift, inner, band.log_a + scale * _REACH**2]
        generator = _generator(edges, scale, shift)
        z, mass = _step_rule(edges[:-1], edges[1:], scale, shift)
        width = np.diff(edges)[:, None]
        first = np.einsum("pt,pta->pa", mass, _basis(np.clip(z - edges[:-1, None], 0, width), width))
        fine, coarse = (_System(band, edges, generator, first, order) for order in (ORDER, ORDER - 2))
        answers, rough = (np.clip(system.answers, 0, ceilings) for system in (fine, coarse))
        error = max(
            float(np.max(np.abs(answers - rough) / np.maximum(answers, floor(test)))),
            abs(fine.total - 1) / 20,
        )
        if error < TOLERANCE:
            return answers, error, (coarse if edges.size > 50 else fine).survival
    return None
