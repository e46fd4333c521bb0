"""Thresholds that use up the allowed error rates, and so stop sooner than Wald's."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.laws import first_true
from oscar_lib.simulation import simulate, undeclared
from oscar_lib.sprt import SPRT, fixed_sample_size, require_test
from oscar_lib.stats.independent import Independent
from oscar_lib.theory import wald

from . import budget, passbands, strides
from .performance import performance

# All of these are tuned. The tolerances are on the logarithm of an error rate, and so are relative.
_NARROWEST = 1e-6  # the least distance of a threshold from zero
_FINEST_TOLERANCE = 1e-5  # what the integral equation can deliver
_WIDEST_TOLERANCE_OF_STRIDES = 0.08  # the rest of their stated error is the model's own, which does not scatter
_MOST_STEPS = 40
_RESOLUTION = 0.005  # of a threshold, where the error rates move in jumps
_DRIFT_TRIALS = 200  # they give a drift to about 5%
_FEWEST_ERRORS = 5  # that a simulation must expect, to place a quantile

#: For the distances (log A, -log B): log(achieved / allowed) of each error rate, and how closely that is known.
_Residuals = Callable[[Array], tuple[Array, Array]]


def calibrate(test: SPRT, *, trials: int | None = None, rng: int = 0) -> SPRT:
    """The same test, with thresholds whose achieved error rates are `test.pfa` and `test.pmiss`.

    Wald's thresholds ignore the overshoot, so they err less often than allowed and take longer than needed. Under a
    deadline they err more often. The calibrated rates match as closely as `performance` knows them, which is within
    two standard errors where it simulates. A rate stays lower only if a single sample already beats it, or if discrete
    samples make it move in jumps. For a `Bank` the miss rate is matched at its weakest member, and is no longer
    guaranteed at the others.

    Parameters
    ----------
    test
        The test. Any thresholds that it has are replaced.
    trials, rng
        The size and seed of each simulation, as in `performance`.

    Returns
    -------
    SPRT
        A copy of `test` with `thresholds` set.

    Raises
    ------
    ValueError
        If no thresholds can meet the test's deadline, if the trials are too few to measure the rates, or if the
        statistic declares no model and the paper's does not fit it.

    Examples
    --------
    >>> from oscar_lib import SPRT, Energy
    >>> test = SPRT(Energy(snr=1.0), pfa=0.02, pmiss=0.02)
    >>> [round(performance(each).p_accept_h1, 3) for each in (test, calibrate(test))]
    [0.011, 0.02]
    """
    test = replace(require_test(test), thresholds=None)
    if not test.statistic.declares_model:
        _require_assumed_model(test, rng)
    if test.max_samples is not None and test.max_samples < (shortest := shortest_deadline(test, rng)):
        about = "" if test.statistic.by_energy else "about "
        raise ValueError(
            f"no test reaches pfa={test.pfa:g} and pmiss={test.pmiss:g} within {test.max_samples} samples: "
            f"the shortest deadline that works is {about}{shortest}"
        )

    def residuals(distances: Array) -> tuple[Array, Array]:
        return _residuals(_with_thresholds(test, distances), trials, rng)

    start = np.array([test.log_a, -test.log_b])
    if isinstance(test.statistic, Independent) and performance(test, trials=trials).method_name == "enumeration":
        return _narrowest(test)
    return _with_thresholds(test, _newton(residuals, start, has_deadline=test.max_samples is not None))


def _require_assumed_model(test: SPRT, seed: int) -> None:
    """Refuse a statistic whose ratio does not move as its own `drifts` say, under the model that is assumed for it."""
    for snr, drift in zip((0.0, test.statistic.snr), test.statistic.drifts(), strict=True):
        run = simulate(test, snr, _DRIFT_TRIALS, seed, model=test.statistic.spin[0])
        if not 1 / 3 < run.llr.mean() / run.asn / drift < 3:
            raise ValueError(
                f"cannot calibrate, as the assumed model contradicts `drifts`. {undeclared(test.statistic)}"
            )


def _narrowest(test: SPRT) -> SPRT:
    """The narrowest thresholds that keep both error rates, where those move in jumps and Newton's method cannot settle.

    Widening a threshold lowers its own error rate, and raises the other. So widen each in turn by as little as will do.
    """
    distances = np.full(2, _RESOLUTION)

    def is_allowed(side: int, moves: int) -> bool:
        wider = _with_thresholds(test, distances + (moves - 1) * _RESOLUTION * np.eye(2)[side])
        found = performance(wider, side * test.statistic.snr)
        return found.p_accept_h0 <= test.pmiss if side else found.p_accept_h1 <= test.pfa

    for _ in range(_MOST_STEPS):
        before = distances.copy()
        for side in (0, 1):
            distances[side] += (first_true(partial(is_allowed, side)) - 1) * _RESOLUTION
        if np.array_equal(distances, before):
            return _with_thresholds(test, distances)
    raise ValueError("calibration did not converge: allow a later deadline")


def _with_thresholds(test: SPRT, distances: Array) -> SPRT:
    return replace(test, thresholds=(-distances[1], distances[0]))


def _residuals(test: SPRT, trials: int | None, seed: int) -> tuple[Array, Array]:
    """log(achieved / allowed) of the false-alarm and the miss rate, and how closely each is known."""
    h0 = performance(test, 0.0, trials=trials, rng=seed)
    h1 = performance(test, test.statistic.snr, trials=trials, rng=seed)
    achieved = np.array([h0.p_accept_h1, h1.p_accept_h0])
    errors = np.array([h0.p_error, h1.p_error])
    if test.statistic.blockwise and trials is None:  # strides can read its rates low, by about that error
        achieved += errors
    if not achieved.all():
        raise ValueError("these error rates are too small to calibrate with so few trials")
    tolerance = np.maximum(2 * errors / achieved, _FINEST_TOLERANCE)
    if h0.method_name == "strides":
        tolerance = np.minimum(tolerance, _WIDEST_TOLERANCE_OF_STRIDES)
    return np.log(achieved / [test.pfa, test.pmiss]), tolerance


def _newton(residuals: _Residuals, distances: Array, has_deadline: bool) -> Array:
    """Newton's method, for residuals that are noisy and costly.

    By Wald's formulas (the paper's Section 3.1) each error rate falls as exp(-distance), which gives the first guess
    at the Jacobian. It is measured only when that guess makes slow progress.
    """
    jacobian = -np.eye(2)
    previous_worst = math.inf
    for _ in range(_MOST_STEPS):
        residual, tolerance = residuals(distances)
        free = (distances > _NARROWEST) | (residual > 0)
        if np.all(np.abs(residual[free]) <= tolerance[free]):
            return distances

        worst = np.abs(residual[free]).max()
        if worst > previous_worst / 4 and (has_deadline or tolerance.max() < 1e-3):
            nudge = float(np.clip(3 * math.sqrt(tolerance.max()), 0.02, 0.7))
            # Widening both thresholds can matter far less than shifting them, so measure each alone.
            widen = [1.0, 1.0]
            shift = [1.0, -1.0] if distances[1] > 2 * nudge else [1.0, 0.0]
            moves = nudge * np.array([widen, shift])
            jacobian = np.linalg.solve(moves, [residuals(distances + move)[0] - residual for move in moves]).T
        previous_worst = worst

        step = np.linalg.lstsq(jacobian[np.ix_(free, free)], -residual[free], rcond=None)[0]
        distances[free] = np.maximum(distances[free] + step / max(1, np.abs(step).max()), _NARROWEST)
    raise ValueError("calibration did not converge: allow a later deadline, or more trials")


def shortest_deadline(test: SPRT, rng: int = 0) -> int:
    """The least `max_samples` at which any thresholds meet the error rates. That is a fixed-size test's length.

    Parameters
    ----------
    test
        The test, whose own deadline is ignored.
    rng
        The seed of a simulation, if one is needed.

    Returns
    -------
    int
        In samples. It is exact for `Energy` and `Fisher`, and good to a few per cent for the others.
    """
    statistic = test.statistic
    if statistic.by_energy or isinstance(statistic, Independent):
        return fixed_sample_size(test)
    if passbands.applies(statistic) and strides.suits(replace(test, max_samples=None), 0, 0.5):
        return statistic.own_fixed_size(test.pfa, test.pmiss)

    n = math.ceil(2 * wald.asn(test, 0.0))
    for _ in range(3):
        trials = budget.affordable_trials(test, n, leaping=False)
        if trials * min(test.pfa, test.pmiss) < _FEWEST_ERRORS:
            raise ValueError("these error rates are too small to set a deadline by simulation")
        fixed = replace(test, max_samples=n, thresholds=(-math.inf, math.inf))
        h0 = simulate(fixed, 0.0, trials, rng).llr
        h1 = simulate(fixed, statistic.snr, trials, rng).llr
        # The gap between the means grows like n, and the two tails that must fit in it like √n.
        gap = h1.mean() - h0.mean()
        tails = gap + np.quantile(h0, 1 - test.pfa) - np.quantile(h1, test.pmiss)
        n = math.ceil(n * np.clip(tails / gap, 0.5, 2) ** 2)
    return n
