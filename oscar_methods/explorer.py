"""Sliders for JupyterLab, which show how a test's length and error rates follow its settings.

To stay quick, a redraw simulates a fixed number of samples, and reuses its figure.
"""

import html
import io
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib._display import duration
from oscar_lib._extras import needs
from oscar_lib.models import Baseband
from oscar_lib.physical import correlation_time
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
    from matplotlib.axes import Axes
    from matplotlib.backends.backend_agg import FigureCanvasAgg

_SNR_FACTORS = (0.0, 0.25, 0.5, 0.75, 1.0, 2.0)  # the points of the curves: true SNR over design SNR

# How much a redraw simulates and draws. These were chosen for speed, and set only the size of the error bars.
_SAMPLES = 6e5  # for one point of a curve
_OVERHEAD = 2500  # starting a trial is counted as this many samples
_ENERGY_TRIALS = 200  # for one point, if the simulation can skip samples, as for the paper's statistics
_HISTOGRAM_EFFORT = 3  # the histogram gets this many times the trials of a point
_PATHS = 4  # trials whose evidence is drawn
_PATH_POINTS = 300


def snapshot(
    test: str = "energy",
    snr_db: float = -15.0,
    true_snr_factor: float = 1.0,
    pfa: float = 0.02,
    pmiss: float = 0.02,
    flip_prob: float = 0.04,
    deadline: float = 0.0,
    seed: int = 0,
    *,
    rate: float | None = None,
) -> tuple[Figure, str, list[Row]]:
    """Simulate one test, and draw the four panels that the `Explorer` shows.

    The SNR and all lengths refer to the samples before any filter, so that different tests can be compared.

    Parameters
    ----------
    test
        "energy" or "fisher", which are the paper's tests behind its filter; or "telegraph", "bank" or "balanced".
    snr_db
        The design SNR of one sample, in decibels.
    true_snr_factor
        The SNR of the simulated spin over the design SNR, for the two upper panels. Give 0 for noise alone.
    pfa, pmiss
        Allowed probabilities of a false alarm and of a miss.
    flip_prob
        The probability that the spin flips between one sample and the next.
    deadline
        The most samples that the test may take, as a multiple of the length of the paper's fixed-size test.
        Give 0 for no deadline.
    seed
        Seeds the simulation.
    rate
        Samples a second. If it is given, every length is also shown as a time.

    Returns
    -------
    figure : Figure
        Some paths of the evidence, a histogram of the lengths, the operating characteristic, and the mean length.
    summary : str
        A few sentences on the mean length, and on the time saved over a fixed-size test.
    rows : list of dict
        The points of the two curves: ``true_snr_factor``, ``oc`` (the probability of accepting H0), ``asn`` (the
        mean length in samples) and, with a `rate`, ``seconds``. Names ending in ``_se`` are standard errors.

    Examples
    --------
    >>> figure, summary, rows = snapshot("energy", snr_db=-10, rate=100)
    >>> print(summary.split(". ")[0])
    energy at -10 dB stops after 1,650 ± 52 samples (600 trials), and accepts H1 in 99% of them
    """
    panels = _Panels()
    summary, rows = _show(panels, test, snr_db, true_snr_factor, pfa, pmiss, flip_prob, deadline, rate, seed)
    return panels.figure, summary, rows


class Explorer(widgets.VBox):
    """A widget for JupyterLab: a slider for each argument of `snapshot`, above the picture that follows them.

    Attributes
    ----------
    controls
        The sliders and buttons, under the names of those arguments.
    summary, picture
        The widgets that show the text and the four panels.

    Examples
    --------
    End a notebook's cell with ``Explorer()`` to show it. A program can move the sliders too:

    >>> explorer = Explorer()
    >>> explorer.controls["rate"].value = 10
    >>> "At 10 samples a second" in explorer.summary.value
    True
    """

    def __init__(self) -> None:
        common = {"continuous_update": False, "style": {"description_width": "10.5em"}}

        def slider(label: str, value: float, low: float, high: float, step: float) -> Any:
            return widgets.FloatSlider(value, min=low, max=high, step=step, description=label, **common)

        def log_slider(label: str, value: float, low_power: float, high_power: float) -> Any:
            return widgets.FloatLogSlider(value, min=low_power, max=high_power, step=0.1, description=label, **common)

        sliders = {
            "snr_db": slider("SNR (dB)", -15, -20, -5, step=1),
            "true_snr_factor": slider("true / design SNR", 1, 0, 2, step=0.05),
            "pfa": log_slider("false alarms", 0.02, -3, -0.7),
            "pmiss": log_slider("misses", 0.02, -3, -0.7),
            "flip_prob": log_slider("flip probability", 0.04, -3, -1),
            "deadline": slider("deadline / paper's N", 0, 0, 2, step=0.05),
            "rate": log_slider("samples a second", 100, -1, 4),
        }
        buttons = widgets.ToggleButtons(options=TESTS, style={"button_width": "8em"})
        self.controls = sliders | {"test": buttons}
        self.summary = widgets.HTML()
        self.picture = widgets.Image(format="png", layout={"max_width": "810px"})
        self._panels = _Panels()
        self._canvas = FigureCanvasAgg(self._panels.figure)
        box = widgets.Box(list(sliders.values()), layout={"flex_flow": "row wrap"})
        super().__init__([buttons, box, self.summary, self.picture])
        for control in self.controls.values():
            control.observe(self.redraw, "value")
        self.redraw()

    def redraw(self, change: object = None) -> None:
        """Simulate and draw for the present settings. The widgets pass a `change`, which is not needed."""
        settings = {name: control.value for name, control in self.controls.items()}
        summary, _ = _show(self._panels, **settings)
        buffer = io.BytesIO()
        self._canvas.print_png(buffer, pil_kwargs={"compress_level": 1})
        self.picture.value = buffer.getvalue()
        self.summary.value = html.escape(summary)

    def __repr__(self) -> str:
        return "The sliders appear here when this cell runs in JupyterLab."


def _show(
    panels: "_Panels",
    test: str,
    snr_db: float,
    true_snr_factor: float,
    pfa: float,
    pmiss: float,
    flip_prob: float,
    deadline: float,
    rate: float | None,
    seed: int = 0,
) -> tuple[str, list[Row]]:
    """The work of `snapshot`, on panels that already exist. Returns the summary and the rows."""
    if rate is not None:
        rate = check.positive("rate", rate)
    snr = check.from_db(snr_db)
    sprt, step = _build(test, snr, flip_prob, pfa, pmiss)
    papers_length = Filtered(snr, flip_prob).fixed_size(pfa, pmiss)
    if check.non_negative("deadline", deadline):
        sprt = replace(sprt, max_samples=math.ceil(deadline * papers_length / step))
    fixed_length = step * sprt.statistic.own_fixed_size(pfa, pmiss)

    (run,) = _trials(sprt, (true_snr_factor,), flip_prob, _HISTOGRAM_EFFORT, seed)
    points = _trials(sprt, _SNR_FACTORS, flip_prob, 1, seed)
    rows = [_row(factor, point, step, rate) for factor, point in zip(_SNR_FACTORS, points, strict=True)]
    longest_path = int(np.quantile(run.n, 0.9)) + 1
    paths = _paths(sprt, true_snr_factor * sprt.statistic.snr, flip_prob, longest_path, seed)
    panels.show(sprt, step, fixed_length, paths, run, rows)
    panels.label_lengths(rate)

    length = run.asn * step
    summary = (
        f"{test} at {snr_db:g} dB stops after {length:,.0f} ± {run.asn_se * step:,.0f} samples ({run.n.size} trials), "
        f"and accepts H1 in {run.p_accept_h1:.0%} of them. A fixed-size test on the same statistic takes "
        f"{fixed_length:,}, or {fixed_length / length:.1f} times as many; the paper's takes {papers_length:,}."
    )
    if rate is not None:
        summary += (
            f" At {rate:.4g} samples a second the sequential test takes {duration(length / rate)}, the fixed-size "
            f"test {duration(fixed_length / rate)}, and the paper's {duration(papers_length / rate)}."
        )
        if flip_prob < 0.5:
            summary += f" The spin's correlation time is {duration(correlation_time(flip_prob, rate))}."
    return summary, rows


# The simulations


def _build(name: str, snr: float, flip_prob: float, pfa: float, pmiss: float) -> tuple[SPRT, int]:
    """The test of that name, and the number of unfiltered samples for each one that it sees."""
    if check.one_of("test", name, TESTS) in ("energy", "fisher"):
        chain = Filtered(snr, flip_prob, noise_var=1.0 if name == "energy" else None)
        return SPRT(chain.inner, pfa, pmiss), chain.step
    if name == "bank":
        return SPRT(Bank.grid(snr, snr_factors=(1,)), pfa, pmiss), 1
    kind = Telegraph if name == "telegraph" else Balanced
    return SPRT(kind(snr, flip_prob), pfa, pmiss), 1


@lru_cache(maxsize=256)
def _trials(test: SPRT, factors: Sequence[float], flip_prob: float, effort: int, seed: int) -> list[Simulation]:
    """Trials at each of these multiples of the design SNR. Their number is in proportion to `effort`."""
    statistic = test.statistic
    if statistic.by_energy:
        trials = _ENERGY_TRIALS * effort
        return [simulate(test, factor * statistic.snr, trials, seed, progress=False) for factor in factors]
    # A test is at its longest near half the design SNR.
    length = _OVERHEAD + min(wald.asn(test, statistic.snr / 2), test.max_samples or math.inf)
    trials = max(3, int(_SAMPLES / length / math.sqrt(statistic.cost))) * effort
    entries = {factor: Entry(test, trials, factor * statistic.snr, flip_prob) for factor in factors}
    return list(race(entries, seed).values())


def _row(factor: float, trials: Simulation, step: int, rate: float | None) -> Row:
    """One point of the two curves."""
    row = {
        "true_snr_factor": factor,
        "oc": 1 - trials.p_accept_h1,
        "oc_se": trials.p_se,
        "asn": trials.asn * step,
        "asn_se": trials.asn_se * step,
    }
    if rate is not None:
        row |= {"seconds": row["asn"] / rate, "seconds_se": row["asn_se"] / rate}
    return row


def _paths(test: SPRT, true_snr: float, flip_prob: float, length: int, seed: int) -> list[tuple[Array, Array]]:
    """For a few trials of at most `length` samples, some sample numbers and the log-likelihood ratio there."""
    statistic = test.statistic
    model, _ = statistic.spin
    paths = []
    for rng in np.random.default_rng(seed).spawn(_PATHS):
        source = Baseband(true_snr, flip_prob, statistic.known_noise or 1.0, model, rng)
        trace = np.empty(length)
        n = test.start().update(*source.draw(length, statistic.channels), trace=trace).n
        shown = np.linspace(0, n - 1, min(n, _PATH_POINTS)).astype(int)
        paths.append((shown + 1.0, trace[shown]))
    return paths


# The picture


class _Curve(NamedTuple):
    """What is drawn in one of the two lower panels."""

    points: Any
    error_bars: Any
    formula: Any

    @classmethod
    def on(cls, ax: Axes) -> "_Curve":
        """An empty curve on these axes."""
        (points,) = ax.plot([], [], "o-", label="simulated")
        error_bars = ax.vlines([], [], [])
        (formula,) = ax.plot([], [], "-.", color="0.4")
        return cls(points, error_bars, formula)

    def show(self, values: Array, errors: Array) -> None:
        """Set the simulated points, one for each of `_SNR_FACTORS`."""
        self.points.set_data(_SNR_FACTORS, values)
        points = zip(_SNR_FACTORS, values, errors, strict=True)
        self.error_bars.set_segments([[(x, y - error), (x, y + error)] for x, y, error in points])


class _Panels:
    """The four panels, made once. Making axes takes longer than simulating and drawing together."""

    def __init__(self) -> None:
        with mpl.rc_context(STYLE | {"figure.constrained_layout.use": False}):
            self.figure = Figure(figsize=(9, 6))
            margins = {"left": 0.1, "right": 0.97, "top": 0.95, "bottom": 0.08, "hspace": 0.48, "wspace": 0.34}
            axes = self.figure.subplots(2, 2, gridspec_kw=margins)
            self.paths_ax, self.lengths_ax, self.oc_ax, self.asn_ax = axes.flat
            self.paths = [self.paths_ax.plot([], [], linewidth=0.8)[0] for _ in range(_PATHS)]
            self.lower = self.paths_ax.axhline(0, color="0.3", linestyle="--", linewidth=1)
            self.upper = self.paths_ax.axhline(0, color="0.3", linestyle="--", linewidth=1)
            self.histogram = self.lengths_ax.stairs([0], fill=True, color=BLUE)
            self.fixed_in_histogram = self.lengths_ax.axvline(0, color=RED)
            self.oc = _Curve.on(self.oc_ax)
            self.asn = _Curve.on(self.asn_ax)
            self.fixed_beside_asn = self.asn_ax.axhline(0, color=RED)
            labels = [
                ("Evidence in four trials, between the thresholds", "", "log-likelihood ratio"),
                ("Stopping time (red: this statistic's fixed size)", "", "trials"),
                ("Operating characteristic (grey: Wald's, if any)", "true SNR / design SNR", "P(accept H0)"),
                ("Average sample number (red: that fixed size)", "true SNR / design SNR", ""),
            ]
            for ax, (title, x_label, y_label) in zip(axes.flat, labels, strict=True):
                # Fixed places spare matplotlib from measuring every tick label, twice over.
                ax.set_title(title, y=1.0)
                ax.set(xlabel=x_label, ylabel=y_label)
                ax.xaxis.set_label_coords(0.5, -0.2 if ax in axes[0] else -0.14)
                ax.yaxis.set_label_coords(-0.22, 0.5)
                ax.locator_params(nbins=3)

    def show(
        self,
        test: SPRT,
        step: int,
        fixed_length: int,
        paths: list[tuple[Array, Array]],
        run: Simulation,
        rows: list[Row],
    ) -> None:
        """Draw one test's results. `paths` and `run` count the samples that it sees, each worth `step` others."""
        for line, (n, llr) in zip(self.paths, paths, strict=True):
            line.set_data(n * step, llr)
        self.lower.set_ydata([test.log_b] * 2)
        self.upper.set_ydata([test.log_a] * 2)

        self.histogram.set_data(*np.histogram(run.n * step, 25))
        self.fixed_in_histogram.set_xdata([fixed_length] * 2)

        self.oc.show(column(rows, "oc"), column(rows, "oc_se"))
        self.asn.show(column(rows, "asn"), column(rows, "asn_se"))
        self.fixed_beside_asn.set_ydata([fixed_length] * 2)
        # Wald's formulas hold between the hypotheses only for the paper's statistics.
        factors = np.linspace(0, 2, 41) if test.statistic.by_energy else np.empty(0)
        snrs = factors * test.statistic.snr
        self.oc.formula.set_data(factors, [wald.oc(test, snr) for snr in snrs])
        self.asn.formula.set_data(factors, [step * wald.asn(test, snr) for snr in snrs])

        for ax in self.figure.axes:
            ax.relim()
            ax.autoscale()
        self.oc_ax.set_ylim(-0.05, 1.05)
        self.asn_ax.set_ylim(0, 1.05 * max(fixed_length, *(row["asn"] + row["asn_se"] for row in rows)))

    def label_lengths(self, rate: float | None) -> None:
        """Label the three axes that count samples. With a `rate`, each tick has its time on a second line."""

        def tick(n: float, _position: int) -> str:
            if rate is None or n <= 0:
                return f"{n:,.0f}"
            return f"{n:,.0f}\n{duration(n / rate)}"

        for axis in (self.paths_ax.xaxis, self.lengths_ax.xaxis, self.asn_ax.yaxis):
            axis.set_major_formatter(tick)
            axis.label.set_text("unfiltered samples" if rate is None else "unfiltered samples, and time")
