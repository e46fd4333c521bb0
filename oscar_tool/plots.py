"""Pictures of a detection."""

from typing import Protocol

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._extras import needs
from oscar_lib._files import PathLike
from oscar_lib.plots import RED, STYLE, draw_thresholds, save_picture
from oscar_lib.sprt import SPRT

with needs("plot"):
    import matplotlib as mpl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Run(Protocol):
    """What the evidence plot shows. The result of `detect` is one."""

    @property
    def test(self) -> SPRT: ...
    @property
    def evidence(self) -> tuple[check.Array, check.Array]: ...
    @property
    def tested_rate(self) -> float | None: ...
    @property
    def title(self) -> str: ...
    @property
    def caption(self) -> str: ...


def draw_evidence(ax: Axes, detection: Run) -> None:
    """The path of a detection between its thresholds."""
    ax.plot(*detection.evidence, linewidth=1)
    ax.plot(*(values[-1] for values in detection.evidence), "o", color=RED)
    draw_thresholds(ax, detection.test)
    ax.set_title(f"{detection.title}\n{detection.caption}".strip(), parse_math=False)
    if rate := detection.tested_rate:
        ax.secondary_xaxis("top", functions=(lambda n: np.divide(n, rate), lambda t: np.multiply(t, rate))).set_xlabel(
            "time (s)"
        )


def save_evidence(detection: Run, path: PathLike) -> None:
    with mpl.rc_context(STYLE):
        figure = Figure()
        draw_evidence(figure.subplots(), detection)
        save_picture(figure, path)
