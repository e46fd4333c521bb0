"""The reverse of a plan: the weakest signal that a given time will settle."""

import math
from collections.abc import Callable
from dataclasses import replace

from oscar_lib import _checks as check
from oscar_lib._display import duration

from .report import Plan

#: Chosen. A plan whose time is within this share of the time allowed ends the search. That fixes an SNR to about 2%.
_TOLERANCE = 0.05
#: Derived. A simulated 95% point scatters by about 6%, so a window of 5% would be hit only by luck, after many plans.
#: This one fixes a signal to about 4%.
_TOLERANCE_IF_SIMULATED = 0.15
_SIMULATED = 0.01  # chosen: the relative error of a mean length from which the wider window is used
#: Chosen. So does a bracket of this relative width, since a length in whole blocks moves in jumps.
_NARROWEST_BRACKET = 0.01
#: Derived. At low SNR the length falls as the square of an SNR, and as the fourth power of a signal.
_STEEPEST_SLOPE = -4.0
#: Chosen. At high SNR it hardly falls at all, and a step of the search assumes at least this slope.
_GENTLEST_SLOPE = -0.25
_LARGEST_STEP = math.log(30)
_MOST_PLANS = 16


def weakest_signal(plan_for: Callable[[float], Plan], seconds: float, start: float) -> Plan:
    """Find the weakest signal, or SNR, that a given measuring time will settle.

    A time *settles* a signal if the test that is designed for this signal reaches a decision within that time in 95%
    of runs, both with the spin and without it. The decision then has the test's error rates.

    Parameters
    ----------
    plan_for
        Gives the `Plan`, with a rate, for a spin of a given strength. That may be a signal or an SNR. It is called
        three to five times.
    seconds
        The measuring time.
    start
        A first guess at the strength.

    Returns
    -------
    Plan
        That for the weakest strength, with `settles_within` set.

    Raises
    ------
    ValueError
        If no spin is strong enough, as when the time is too short for the spin to flip.

    Examples
    --------
    The weakest SNR that the energy test settles in a minute, at 100 samples a second:

    >>> from oscar_lib import SPRT, Energy
    >>> from oscar_methods import plan
    >>> found = weakest_signal(lambda snr: plan(SPRT(Energy(snr)), rate=100), seconds=60, start=0.1)
    >>> round(found.snr, 2)
    0.08
    """
    seconds = check.positive("seconds", seconds)
    level = math.log(check.positive("start", start))

    # The secant method on log(time needed / time allowed) against log(strength), kept inside a bracket.
    too_weak = -math.inf
    strong_enough = math.inf
    best: Plan | None = None
    previous: tuple[float, float] | None = None
    shortest = math.inf
    for _ in range(_MOST_PLANS):
        found = plan_for(math.exp(level))
        needed = _settling_time(found)
        shortest = min(shortest, needed)
        excess = math.log(needed / seconds)
        tolerance = _TOLERANCE_IF_SIMULATED if found.h0.asn_error > _SIMULATED * found.h0.asn else _TOLERANCE
        if excess <= 0:
            strong_enough = level
            best = found
        else:
            too_weak = level
        if best is not None and (-tolerance < excess <= 0 or strong_enough - too_weak < _NARROWEST_BRACKET):
            break

        slope = _STEEPEST_SLOPE if previous is None else (excess - previous[1]) / (level - previous[0])
        if best is None and slope >= 0 and found.snr > 1:  # a stronger spin no longer helps
            break
        previous = level, excess
        step = -(excess + tolerance / 2) / min(max(slope, _STEEPEST_SLOPE), _GENTLEST_SLOPE)
        level += min(max(step, -_LARGEST_STEP), _LARGEST_STEP)
        if not too_weak < level < strong_enough:
            level = (too_weak + strong_enough) / 2

    if best is None:
        raise ValueError(f"no signal is settled within {duration(seconds)}: allow at least {duration(shortest)}")
    return replace(best, settles_within=seconds)


def _settling_time(found: Plan) -> float:
    """The seconds within which 95% of runs decide, under whichever hypothesis takes longer."""
    if found.rate is None:
        raise ValueError("a measuring time needs a sample rate: give the rate, in Hz")
    if found.test.max_samples is not None:
        raise ValueError("a deadline forces a decision on any signal: give either the measuring time or max_samples")
    return max(found.h0.q95, found.h1.q95) / found.rate
