"""The ``oscar`` command, from Python: plan a measurement, read a recording, and test it for a spin.

Only the names listed here are public.
"""

from typing import TYPE_CHECKING, Any

from oscar_lib import _lazy
from oscar_lib._version import __version__ as __version__

if TYPE_CHECKING:
    from .analysis.detection import detect as detect
    from .analysis.report import Detection as Detection
    from .analysis.summary import Info as Info
    from .analysis.summary import info as info
    from .planner import plan as plan
    from .plots import draw_difference as draw_difference
    from .plots import draw_evidence as draw_evidence
    from .plots import draw_spectra as draw_spectra
    from .synthetic import generate as generate

_HOMES = {
    "Detection": ".analysis.report",
    "Info": ".analysis.summary",
    "detect": ".analysis.detection",
    "generate": ".synthetic",
    "info": ".analysis.summary",
    "plan": ".planner",
}
#: These need matplotlib, so ``import *`` leaves them out.
_PICTURES = {
    "draw_difference": ".plots",
    "draw_evidence": ".plots",
    "draw_spectra": ".plots",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    return _lazy.load(__name__, _HOMES | _PICTURES, name)


def __dir__() -> list[str]:
    return [*_HOMES, *_PICTURES, "__version__"]
