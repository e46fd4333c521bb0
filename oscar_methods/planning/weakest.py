"""The reverse of a plan: the weakest signal that a given time will settle."""

import math
from collections.abc import Callable
from dataclasses import replace

from oscar_lib import _checks as check
from oscar_lib._display import duration, significant

from .report import Plan

#: Chosen. A plan whose time is within this share of the time allowed ends the search. That fixes an SNR to about 2%.
_TOLERANCE = 0.05
#: Chosen. So does a bracket of this relative width, since a length in whole blocks moves in jumps.
_NARROWEST_BRACKET = 0.01
#: Derived. At low SNR the length falls as the square of an SNR, and as the fourth power of a signal.
_STEEPEST_SLOPE = -4.0
#: Chosen. At high SNR it hardly falls at all, and a step of the search assumes at least this slope.
_GENTLEST_SLOPE = -0.25
_RUNG = math.log(30)  # chosen: the largest step, and the spacing of a ladder of strengths that begins at the start
_STRONGEST = 1000  # chosen: an SNR beyond which no test gets shorter
_MOST_PLANS = 16


def weakest_signal(plan_for: Callable[[float], Plan], seconds: float, start: float) -> Plan:
    """Find the weakest signal, or SNR, that a given measuring time will settle.

    A time *settles* a signal if the test that is designed for this signal reaches a decision within that time in 95%
    of runs, both with the spin and without it. The decision then has the test's error rates. For an image,
    the scan must take no longer than that time on average.

    Parameters
    ----------
    plan_for
        Gives the `Plan`, with a rate, for a spin of a given strength. That may be a signal or an SNR. It is called
        three to six times, with strengths of three digits, as the report prints them.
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
    rung = level = math.log(check.positive("start", start))

    # The secant method on log(time needed / time allowed) against log(strength), kept inside a bracket.
    too_weak = -math.inf
    strong_enough = math.inf
    enough: list[Plan] = []
    previous: tuple[float, float] | None = None
    for _ in range(_MOST_PLANS):
        found = plan_for(significant(math.exp(level), 3))
        excess = math.log(_settling_time(found) / seconds)
        if excess <= 0:
            strong_enough = level
            enough.append(found)
        else:
            too_weak = level
        is_close = -_TOLERANCE < excess <= 0 or strong_enough - too_weak < _NARROWEST_BRACKET
        if is_close or (not enough and found.snr > _STRONGEST):
            break

        slope = _STEEPEST_SLOPE if previous is None else (excess - previous[1]) / (level - previous[0])
        previous = level, excess
        step = -(excess + _TOLERANCE / 2) / min(max(slope, _STEEPEST_SLOPE), _GENTLEST_SLOPE)
        if enough:
            level += max(step, -_RUNG)
            level = level if too_weak < level < strong_enough else (too_weak + strong_enough) / 2
        else:
            # Every search that fails ends on the same rung, so the time that it then asks for is sure to be enough.
            rung += _RUNG * (level >= rung)
            level = rung if found.snr > 1 else min(level + step, rung)

    if not enough:
        needed = math.ceil(_settling_time(found))
        raise ValueError(f"no signal is settled within {duration(seconds)}: allow at least {needed} s")
    return replace(max(enough, key=_settling_time), settles_within=seconds)


def _settling_time(found: Plan) -> float:
    """The seconds within which 95% of runs decide, under whichever hypothesis takes longer; or those of an image."""
    if found.rate is None:
        raise ValueError("a measuring time needs a sample rate: give the rate, in Hz")
    if found.test.max_samples is not None:
        raise ValueError("a deadline forces a decision on any signal: give either the measuring time or max_samples")
    return (found.image.n if found.image else max(found.h0.q95, found.h1.q95)) / found.rate
