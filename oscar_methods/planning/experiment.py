"""The figures in which an experimenter asked for a plan, so that the plan can answer in them."""

from collections.abc import Sequence
from dataclasses import dataclass

from oscar_lib import _checks as check
from oscar_lib._display import printable
from oscar_lib.stats.base import settle


def listed(items: Sequence[str], conjunction: str) -> str:
    """Join items as a sentence does.

    Parameters
    ----------
    items
        Any number of them.
    conjunction
        The word before the last.

    Returns
    -------
    str
        Such as "a, b or c".
    """
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}"


@dataclass(frozen=True)
class Experiment:
    """An experimenter's own description of the spin and the noise, for the report of a `plan`.

    It changes no figure of the plan. `oscar_lib.physical` turns these figures into the SNR and the flip probability
    that a statistic takes, and `oscar_tool.plan` does both steps for you.

    Parameters
    ----------
    signal
        The spin gives the levels plus and minus this, in `unit`, before any filter.
    correlation_times
        That of the spin, in seconds, or one for each spin that a bank tries.
    noise_density
        The one-sided amplitude spectral density of the noise, in `unit` per √Hz.
    unit
        The name of the signal's unit, if it is known.

    Examples
    --------
    >>> print(Experiment(signal=0.004, correlation_times=[0.76], noise_density=0.025, unit="Hz"))
    a signal of 0.004 Hz, a correlation time of 0.76 s and a noise density of 0.025 Hz/√Hz
    """

    signal: float | None = None
    correlation_times: Sequence[float] = ()
    noise_density: float | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        times = check.vector("correlation_times", self.correlation_times).tolist()
        settle(self, correlation_times=tuple(check.positive("correlation_times", time) for time in times))
        if self.signal is not None:
            settle(self, signal=check.positive("signal", self.signal))
        if self.noise_density is not None:
            settle(self, noise_density=check.positive("noise_density", self.noise_density))

    def __str__(self) -> str:
        parts = []
        if self.signal is not None:
            parts.append(f"a signal of {self.with_unit(self.signal)}")
        if self.correlation_times:
            times = listed([f"{time:.3g}" for time in self.correlation_times], "or")
            parts.append(f"a correlation time of {times} s")
        if self.noise_density is not None:
            parts.append(f"a noise density of {self.with_unit(self.noise_density)}/√Hz")
        return listed(parts, "and")

    def with_unit(self, value: float) -> str:
        """Write a value in the signal's unit.

        Parameters
        ----------
        value
            In `unit`.

        Returns
        -------
        str
            Three digits, and the unit if it is known.
        """
        return f"{value:.3g} {printable(self.unit)}" if self.unit else f"{value:.3g}"
