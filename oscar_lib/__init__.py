"""Hory and Hero's paper: sequential detection of a single electron spin.

A *statistic*, `Energy` or `Fisher`, says how evidence accumulates; `SPRT` says when to stop.
`Independent` is the statistic for a model of your own.
To learn the paper, read in this order. Each file names the sections that it covers.

1. `models`: the spin, the cantilever and the samples (section 2.1.1).
2. `chain`: from the interferometer to the samples (section 2.1).
3. `stats.energy`, `stats.fisher` and `laws`: the two likelihood ratios, and their fixed-size tests (2.2 to 2.4).
4. `sprt`: the sequential test (3.1).
5. `theory.wald` and `simulation`: how long it takes (3.1 to 3.4).
6. `theory.series` and `theory.symbolic`: the appendix.

Methods beyond the paper are in `oscar_methods`, and the ``oscar`` command is in `oscar_tool`.
"""

from typing import TYPE_CHECKING, Any

from . import _lazy, _moved
from ._version import __version__ as __version__

if TYPE_CHECKING:
    from .chain.frequency import demodulate as demodulate
    from .simulation import simulate as simulate
    from .sprt import SPRT as SPRT
    from .sprt import fixed_sample_size as fixed_sample_size
    from .stats.energy import Energy as Energy
    from .stats.fisher import Fisher as Fisher
    from .stats.independent import Independent as Independent

_HOMES = {
    "Energy": ".stats.energy",
    "Fisher": ".stats.fisher",
    "Independent": ".stats.independent",
    "SPRT": ".sprt",
    "demodulate": ".chain.frequency",
    "fixed_sample_size": ".sprt",
    "simulate": ".simulation",
}
__all__ = [*_HOMES, *_moved.NAMES[__name__]]  # ``import *`` still gives what it gave before the move


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return _lazy.load(__name__, _HOMES, name)
    return _moved.attribute(__name__, name)


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]
