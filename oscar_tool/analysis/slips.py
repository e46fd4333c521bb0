"""Signs that ``--signal`` or ``--correlation-time`` was given in the wrong unit."""

import math

from oscar_lib._display import duration, significant

from .monitor import Monitor
from .settings import Settings

_FAR_ABOVE = 10  # standard deviations of the record; chosen. A spin so strong needs no test, but only a look
_FAR_BELOW = 3000  # the same, inverted. Chosen: it is an SNR of -70 dB, which takes over 1e11 samples
_FEWEST_SAMPLES = 10  # from which the spread is judged. Chosen
_FEWEST_TIMES = 20  # correlation times; as many as `BalancedSignal` needs before its first bet


def huge_signal(settings: Settings, tested: Monitor, decision: str) -> list[str]:
    """A warning if the spin that is sought would dwarf all that the `tested` channel holds."""
    if not settings.signal or decision == "H1" or tested.n < _FEWEST_SAMPLES or not tested.variance:
        return []
    factor = settings.signal / math.sqrt(tested.variance)
    if factor < _FAR_ABOVE:
        return []
    return [
        f"the signal sought is {significant(factor, 2):,g} times the standard deviation of the tested samples, so a "
        "far weaker spin may be there: check the unit of --signal"
    ]


def tiny_signal(settings: Settings, tested: Monitor, decision: str) -> list[str]:
    """A warning if the spin that is sought is so far below the `tested` channel's spread that no run would end."""
    if not settings.signal or decision != "undecided" or math.sqrt(tested.variance or 0) < _FAR_BELOW * settings.signal:
        return []
    return ["the signal sought is thousands of times below the spread of the samples: check the unit of --signal"]


def short_record(settings: Settings, samples: int, rate: float | None, decision: str) -> list[str]:
    """A warning if so many tested `samples` are too few for the correlation time that was given."""
    if not settings.correlation_time or not rate or settings.test in ("energy", "fisher"):
        return []
    time = min(settings.correlation_time)
    if samples / rate >= time * (_FEWEST_TIMES if decision == "undecided" else 1):
        return []
    return [
        f"the record lasts only {duration(samples / rate)}, but a correlation time of {duration(time)} needs "
        f"{duration(_FEWEST_TIMES * time)} or more: check the unit of --correlation-time, or record for longer"
    ]
