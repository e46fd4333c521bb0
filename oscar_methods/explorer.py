"""Sliders for JupyterLab. To stay quick, a redraw simulates a fixed number of samples, and reuses its figure."""

import html
import io
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib._extras import needs
from oscar_lib.models import Baseband
from oscar_lib.plots import BLUE, RED, STYLE, Figure, Row, column, mpl
from oscar_lib.simulation import Simulation, simulate
from oscar_lib.sprt import SPRT
from oscar_lib.theory import wald

from .races import Entry, race
from .stats.balanced import Balanced
from .stats.bank import Bank
from .stats.catalogue import TESTS
from .stats.filtered import Filtered
from .stats.telegraph import Telegraph

with needs("notebooks"):
    import ipywidgets as widgets
    from matplotlib.backends.backend_agg import FigureCanvasAgg

_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0, 2.0)  # true SNR over design SNR
_WORK = 6e5  # samples per point of a curve


def _build(name: str, snr: float, flip_prob: float, pfa: float, pmiss: float) -> tuple[SPRT, int]:
    """The test, and the unfiltered samples per sample that it sees."""
    if check.one_of("test", name, TESTS) in ("energy", "fisher"):
        chain = Filtered(snr, flip_prob, 1.0 if name == "energy" else None)
        return SPRT(chain.inner, pfa, pmiss), chain.step
    if name == "bank":
        return SPRT(Bank.grid(snr, snr_factors=(1,)), pfa, pmiss), 1
    return SPRT((Telegraph if name == "telegraph" else Balanced)(snr, flip_prob), pfa, pmiss), 1


@lru_cache(maxsize=256)
def _trials(test: SPRT, shares: Sequence[float], flip_prob: float, effort: int, seed: int) -> list[Simulation]:
    statistic = test.statistic
    if statistic.by_energy:
        return [simulate(test, share * statistic.snr, 200 * effort, seed, progress=False) for share in shares]
    length = 2500 + min(wald.asn(test, statistic.snr / 2), test.max_samples or math.inf)
    trials = max(3, int(_WORK / length / math.sqrt(statistic.cost))) * effort
    return [*race({share: Entry(test, trials, share * statistic.snr, flip_prob) for share in shares}, seed).values()]


def _paths(test: SPRT, true_snr: float, flip_prob: float, length: int, seed: int) -> list[tuple[Array, Array]]:
    statistic, paths = test.statistic, []
    for rng in np.random.default_rng(seed).spawn(4):
        source, trace = (
            Baseband(true_snr, flip_prob, statistic.known_noise or 1.0, statistic.spin[0], rng),
            np.empty(length),
        )
        n = test.start().update(*source.draw(length, statistic.channels), trace=trace).n
        shown = np.linspace(0, n - 1, min(n, 300)).astype(int)
        paths.append((shown + 1.0, trace[shown]))
    return paths


class _Panels:
    """The four panels, made once. Making axes takes longer than simulating and drawing together."""

    def __init__(self) -> None:
        with mpl.rc_context(STYLE | {"figure.constrained_layout.use": False}):
            self.figure = Figure(figsize=(9, 6))
            margins = {"left": 0.1, "right": 0.98, "top": 0.95, "bottom": 0.08, "hspace": 0.4, "wspace": 0.3}
            (paths, times), (oc, asn) = self.figure.subplots(2, 2, gridspec_kw=margins)
            self.paths = [paths.plot([], [], linewidth=0.8)[0] for _ in range(4)]
            self.thresholds = [paths.axhline(0, color="0.3", linestyle="--", linewidth=1) for _ in "BA"]
            self.times, self.fixed_time = times.stairs([0], fill=True, color=BLUE), times.axvline(0, color=RED)
            self.curves = {
                key: (
                    ax.plot([], [], "o-", label="simulated")[0],
                    ax.vlines([], [], []),
                    ax.plot([], [], "-.", color="0.4")[0],
                )
                for key, ax in (("oc", oc), ("asn", asn))
            }
            self.fixed_asn = asn.axhline(0, color=RED)
            labels = [
                ("Evidence in four trials, between the thresholds", "unfiltered samples", "log-likelihood ratio"),
                ("Stopping time (red: this statistic's fixed size)", "unfiltered samples", "trials"),
                ("Operating characteristic (grey: Wald's, if any)", "true SNR / design SNR", "P(accept H0)"),
                ("Average sample number (red: that fixed size)", "true SNR / design SNR", "unfiltered samples"),
            ]
            for ax, (title, x, y) in zip(self.figure.axes, labels, strict=True):
                # Fixed places spare matplotlib from measuring every tick label, twice over.
                ax.set_title(title, y=1.0)
                ax.set(xlabel=x, ylabel=y)
                ax.xaxis.set_label_coords(0.5, -0.14)
                ax.yaxis.set_label_coords(-0.17, 0.5)
                ax.locator_params(nbins=3)

    def show(self, test: SPRT, step: int, paths: list[tuple[Array, Array]], run: Simulation, rows: list[Row]) -> None:
        fixed = step * test.statistic.own_fixed_size(test.pfa, test.pmiss)
        for line, (n, llr) in zip(self.paths, paths, strict=True):
            line.set_data(n * step, llr)
        for line, level in zip((*self.thresholds, self.fixed_asn), (test.log_b, test.log_a, fixed), strict=True):
            line.set_ydata([level] * 2)
        self.times.set_data(*np.histogram(run.n * step, 25))
        self.fixed_time.set_xdata([fixed] * 2)
        shares = np.linspace(0, 2, 41 if test.statistic.by_energy else 0)
        for key, formula, scale in (("oc", wald.oc, 1), ("asn", wald.asn, step)):
            (points, bars, curve), values, errors = self.curves[key], column(rows, key), column(rows, f"{key}_se")
            points.set_data(_SHARES, values)
            bars.set_segments([[(x, y - e), (x, y + e)] for x, y, e in zip(_SHARES, values, errors, strict=True)])
            curve.set_data(shares, [scale * formula(test, share * test.statistic.snr) for share in shares])
        for ax in self.figure.axes:
            ax.relim()
            ax.autoscale()
        self.figure.axes[2].set_ylim(-0.05, 1.05)
        self.figure.axes[3].set_ylim(0, 1.05 * max(fixed, *(row["asn"] + row["asn_se"] for row in rows)))


def _fill(
    panels: _Panels,
    test: str,
    snr_db: float,
    true_snr_factor: float,
    pfa: float,
    pmiss: float,
    flip_prob: float,
    deadline: float,
    seed: int = 0,
) -> tuple[str, list[Row]]:
    snr = check.from_db(snr_db)
    (sprt, step), papers = _build(test, snr, flip_prob, pfa, pmiss), Filtered(snr, flip_prob).fixed_size(pfa, pmiss)
    if check.non_negative("deadline", deadline):
        sprt = replace(sprt, max_samples=math.ceil(deadline * papers / step))
    (run,) = _trials(sprt, (true_snr_factor,), flip_prob, 3, seed)
    rows: list[Row] = [
        {"true_snr_factor": share, "oc": 1 - point.p_accept_h1, "oc_se": point.p_se,
         "asn": point.asn * step, "asn_se": point.asn_se * step}
        for share, point in zip(_SHARES, _trials(sprt, _SHARES, flip_prob, 1, seed), strict=True)
    ]  # fmt: skip
    paths = _paths(sprt, true_snr_factor * sprt.statistic.snr, flip_prob, int(np.quantile(run.n, 0.9)) + 1, seed)
    panels.show(sprt, step, paths, run, rows)
    length, own = run.asn * step, step * sprt.statistic.own_fixed_size(pfa, pmiss)
    summary = (
        f"{test} at {snr_db:g} dB stops after {length:,.0f} ± {run.asn_se * step:,.0f} samples ({run.n.size} trials), "
        f"and accepts H1 in {run.p_accept_h1:.0%} of them. A fixed-size test on the same statistic takes {own:,}, "
        f"or {own / length:.1f} times as many; the paper's takes {papers:,}."
    )
    return summary, rows


def snapshot(
    test: str = "energy",
    snr_db: float = -15.0,
    true_snr_factor: float = 1.0,
    pfa: float = 0.02,
    pmiss: float = 0.02,
    flip_prob: float = 0.04,
    deadline: float = 0.0,
    seed: int = 0,
) -> tuple[Figure, str, list[Row]]:
    """The four panels, a sentence on the time saved, and the curves' numbers.

    `snr_db` and all lengths are before any filter. `deadline` is a multiple of the length of the paper's
    fixed-size test; 0 is none.
    """
    panels = _Panels()
    return panels.figure, *_fill(panels, test, snr_db, true_snr_factor, pfa, pmiss, flip_prob, deadline, seed)


class Explorer(widgets.VBox):
    """The sliders, above a `snapshot` that follows them."""

    def __init__(self) -> None:
        common = {"continuous_update": False, "style": {"description_width": "10.5em"}}

        def log_slider(label: str, value: float, low: float, high: float) -> Any:
            return widgets.FloatLogSlider(value, min=low, max=high, step=0.1, description=label, **common)

        sliders = {
            "snr_db": widgets.FloatSlider(-15, min=-20, max=-5, step=1, description="SNR (dB)", **common),
            "true_snr_factor": widgets.FloatSlider(
                1, min=0, max=2, step=0.05, description="true / design SNR", **common
            ),
            "pfa": log_slider("false alarms", 0.02, -3, -0.7),
            "pmiss": log_slider("misses", 0.02, -3, -0.7),
            "flip_prob": log_slider("flip probability", 0.04, -3, -1),
            "deadline": widgets.FloatSlider(0, min=0, max=2, step=0.05, description="deadline / paper's N", **common),
        }
        self.controls = sliders | {"test": widgets.ToggleButtons(options=TESTS, style={"button_width": "8em"})}
        self.summary, self.picture = widgets.HTML(), widgets.Image(format="png", layout={"max_width": "810px"})
        panel, self._panels = widgets.Box(list(sliders.values()), layout={"flex_flow": "row wrap"}), _Panels()
        self._canvas = FigureCanvasAgg(self._panels.figure)
        super().__init__([self.controls["test"], panel, self.summary, self.picture])
        for control in self.controls.values():
            control.observe(self.redraw, "value")
        self.redraw()

    def redraw(self, change: object = None) -> None:
        summary, _ = _fill(self._panels, **{name: control.value for name, control in self.controls.items()})
        self._canvas.print_png(buffer := io.BytesIO(), pil_kwargs={"compress_level": 1})
        self.picture.value, self.summary.value = buffer.getvalue(), html.escape(summary)

    def __repr__(self) -> str:
        return "The sliders appear here when this cell runs in JupyterLab."
