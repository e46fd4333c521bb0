"""Methods beyond the paper: other statistics, planning, bounds on the SNR, and imaging.

Only the names listed here are public.
"""

from typing import TYPE_CHECKING, Any

from oscar_lib import _lazy
from oscar_lib._version import __version__ as __version__

if TYPE_CHECKING:
    from .bounds import SnrBounds as SnrBounds
    from .explorer import Explorer as Explorer
    from .explorer import snapshot as snapshot
    from .imaging.maps import draw_dwell_map as draw_dwell_map
    from .imaging.maps import draw_evidence_map as draw_evidence_map
    from .imaging.maps import draw_map as draw_map
    from .imaging.scan import Scan as Scan
    from .planning.calibration import calibrate as calibrate
    from .planning.experiment import Experiment as Experiment
    from .planning.performance import Performance as Performance
    from .planning.performance import performance as performance
    from .planning.plans import Plan as Plan
    from .planning.plans import plan as plan
    from .planning.weakest import weakest_signal as weakest_signal
    from .races import Entry as Entry
    from .races import race as race
    from .spectrum import Spectrum as Spectrum
    from .stats.balanced import Balanced as Balanced
    from .stats.balanced_signal import BalancedSignal as BalancedSignal
    from .stats.bank import Bank as Bank
    from .stats.filtered import Filtered as Filtered
    from .stats.telegraph import Telegraph as Telegraph

_HOMES = {
    "Balanced": ".stats.balanced",
    "BalancedSignal": ".stats.balanced_signal",
    "Bank": ".stats.bank",
    "Entry": ".races",
    "Experiment": ".planning.experiment",
    "Filtered": ".stats.filtered",
    "Performance": ".planning.performance",
    "Plan": ".planning.plans",
    "Scan": ".imaging.scan",
    "SnrBounds": ".bounds",
    "Spectrum": ".spectrum",
    "Telegraph": ".stats.telegraph",
    "calibrate": ".planning.calibration",
    "performance": ".planning.performance",
    "plan": ".planning.plans",
    "race": ".races",
    "weakest_signal": ".planning.weakest",
}
#: These need matplotlib, so ``import *`` leaves them out.
_PICTURES = {
    "Explorer": ".explorer",
    "draw_dwell_map": ".imaging.maps",
    "draw_evidence_map": ".imaging.maps",
    "draw_map": ".imaging.maps",
    "snapshot": ".explorer",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    return _lazy.load(__name__, _HOMES | _PICTURES, name)


def __dir__() -> list[str]:
    return [*_HOMES, *_PICTURES, "__version__"]
