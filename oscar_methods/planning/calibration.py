"""Thresholds that use up the allowed error rates, and so stop sooner than Wald's."""

import math
from dataclasses import replace

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.simulation import simulate
from oscar_lib.sprt import SPRT, fixed_sample_size, require_test
from oscar_lib.theory import wald

from . import coarse_trials as forecast
from .performance import affordable_trials, performance

_NARROWEST = 1e-6


def shortest_deadline(test: SPRT, rng: int = 0) -> int:
    """The least `max_samples` at which any thresholds meet the error rates: a fixed-size test's length.

    Exact for `Energy` and `Fisher`; for the others, good to a few per cent.
    """
    statistic = test.statistic
    if statistic.by_energy:
        return fixed_sample_size(test)
    if forecast.applies(statistic) and (
        statistic.blockwise or forecast.is_long(replace(test, max_samples=None), 0, 0.5)
    ):
        return statistic.own_fixed_size(test.pfa, test.pmiss)
    n = math.ceil(2 * wald.asn(test, 0.0))
    for _ in range(3):
        fixed, trials = (
            replace(test, max_samples=n, thresholds=(-math.inf, math.inf)),
            affordable_trials(test, n, False),
        )
        if trials * min(test.pfa, test.pmiss) < 5:
            raise ValueError("these error rates are too small to set a deadline by simulation")
        h0, h1 = (simulate(fixed, snr, trials, rng).llr for snr in (0.0, statistic.snr))
        # The gap between the means grows like n, and the two tails that must fit in it like √n.
        gap = h1.mean() - h0.mean()
        tails = gap + np.quantile(h0, 1 - test.pfa) - np.quantile(h1, test.pmiss)
        n = math.ceil(n * np.clip(tails / gap, 0.5, 2) ** 2)
    return n


def calibrate(test: SPRT, *, trials: int | None = None, rng: int = 0) -> SPRT:
    """The same test, with thresholds whose achieved error rates are `test.pfa` and `test.pmiss`.

    They match as closely as `performance` knows them: within two standard errors where it simulates
    (with `trials` and `rng`). A rate stays lower only if a single sample already beats it. For a
    `Bank` the miss rate is matched at its weakest member, and no longer guaranteed at the others.
    Raises ValueError for a deadline that no thresholds can meet.
    """
    test = replace(require_test(test), thresholds=None)
    if test.max_samples is not None and test.max_samples < (shortest := shortest_deadline(test, rng)):
        raise ValueError(
            f"no test reaches pfa={test.pfa:g} and pmiss={test.pmiss:g} within {test.max_samples} samples: "
            f"the shortest deadline that works is {'' if test.statistic.by_energy else 'about '}{shortest}"
        )

    def with_(widths: Array) -> SPRT:
        return replace(test, thresholds=(-widths[1], widths[0]))

    def excess(widths: Array) -> tuple[Array, Array]:
        """log(achieved / allowed) for each error, and how closely that is known."""
        h0, h1 = (performance(with_(widths), snr, trials=trials, rng=rng) for snr in (0.0, test.statistic.snr))
        achieved = np.array([h0.p_accept_h1, h1.p_accept_h0])
        if test.statistic.blockwise and trials is None:  # strides can read its rates low, by about that error
            achieved += [h0.p_error, h1.p_error]
        if not achieved.all():
            raise ValueError("these error rates are too small to calibrate with so few trials")
        noise = np.maximum(2 * np.array([h0.p_error, h1.p_error]) / achieved, 1e-5)
        noise = np.minimum(noise, 0.08) if "strides" in h0.method else noise  # the model's error is no scatter
        return np.log(achieved / [test.pfa, test.pmiss]), noise

    # Newton's method on (log A, -log B). By Wald's formulas each error falls as exp(-width), which
    # is the first guess at the Jacobian; it is measured only when that guess makes slow progress.
    widths, jacobian, last = np.array([test.log_a, -test.log_b]), -np.eye(2), math.inf
    for _ in range(40):
        residual, noise = excess(widths)
        free = (widths > _NARROWEST) | (residual > 0)
        if np.all(np.abs(residual[free]) <= noise[free]):
            return with_(widths)
        if np.abs(residual[free]).max() > last / 4 and (test.max_samples or noise.max() < 1e-3):
            nudge = float(np.clip(3 * math.sqrt(noise.max()), 0.02, 0.7))
            # Widening both thresholds can matter far less than shifting them, so measure each alone.
            moves = nudge * np.array([[1.0, 1.0], [1.0, -1.0 if widths[1] > 2 * nudge else 0.0]])
            jacobian = np.linalg.solve(moves, [excess(widths + move)[0] - residual for move in moves]).T
        last = np.abs(residual[free]).max()
        step = np.linalg.lstsq(jacobian[np.ix_(free, free)], -residual[free], rcond=None)[0]
        widths[free] = np.maximum(widths[free] + step / max(1, np.abs(step).max()), _NARROWEST)
    raise ValueError("calibration did not converge: allow a later deadline, or more trials")
