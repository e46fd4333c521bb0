"""Pictures of a recording and of a detection. Text from a user's file is never parsed as mathematics."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._display import printable
from oscar_lib._extras import needs
from oscar_lib._files import PathLike
from oscar_lib.plots import BLUE, GREEN, ORANGE, PURPLE, RED, STYLE, draw_thresholds, save_picture
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Statistic
from oscar_methods.lookalikes.findings import Finding
from oscar_methods.lookalikes.response import Sought, designed_density
from oscar_methods.spectrum import Bins, Spectrum

from .analysis.overview import Overview
from .analysis.wording import labelled

with needs("plot"):
    import matplotlib as mpl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HOUR = 3600  # s
_CHANNEL_COLOURS = BLUE, ORANGE
_SMOOTH_ENOUGH = 40  # periodograms in a point of a spectrum, which then scatters by 8% in amplitude
_POINTS_A_DECADE = 6  # of the difference
_SWAMPED = 1.0  # noise, over the designed spin's peak, at which a slow point of the difference is left out
_FEWEST_PERIODOGRAMS = 4  # in the slowest point that is drawn


class Evidence(Protocol):
    """What the evidence plot shows. The result of `detect` is one."""

    @property
    def test(self) -> SPRT: ...
    @property
    def evidence(self) -> tuple[Array, Array]: ...
    @property
    def tested_rate(self) -> float | None: ...
    @property
    def title(self) -> str: ...
    @property
    def caption(self) -> str: ...


class Spectra(Evidence, Protocol):
    """What the spectra show besides. The result of `detect` is one."""

    @property
    def leading_member(self) -> Statistic | None: ...
    @property
    def spectrum(self) -> Spectrum | None: ...
    @property
    def findings(self) -> tuple[Finding, ...]: ...
    @property
    def channels(self) -> list[str]: ...
    @property
    def unit(self) -> str: ...
    @property
    def parameters(self) -> dict[str, Any]: ...


def draw_evidence(ax: Axes, detection: Evidence) -> None:
    """Draw the path of a detection's evidence between its thresholds.

    Parameters
    ----------
    ax
        The axes to draw on.
    detection
        The result of `detect`.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from oscar_tool import detect, generate
    >>> with TemporaryDirectory() as folder:
    ...     _ = generate(Path(folder, "run.npy"), snr=1.0, samples=2000, seed=1)
    ...     found = detect(Path(folder, "run.npy"), snr=1.0)
    >>> ax = Figure().subplots()
    >>> draw_evidence(ax, found)
    >>> ax.get_ylabel()
    'log-likelihood ratio'
    """
    numbers, llr = detection.evidence
    ax.plot(numbers, llr, linewidth=1)
    ax.plot(numbers[-1], llr[-1], "o", color=RED)
    draw_thresholds(ax, detection.test)
    ax.set_title(f"{detection.title}\n{detection.caption}".strip(), parse_math=False)
    if rate := detection.tested_rate:
        unit, size = ("h", _HOUR * rate) if numbers[-1] > _HOUR * rate else ("s", rate)
        top = ax.secondary_xaxis("top", functions=(lambda n: np.divide(n, size), lambda t: np.multiply(t, size)))
        top.set_xlabel(f"time ({unit})")


def _shown(spectrum: Spectrum | None) -> Bins:
    """The bins of a spectrum, but for those that hold only the window's leakage."""
    bins = (spectrum or Spectrum()).bins()
    return bins.select(np.isfinite(bins.variance) | (bins.count <= 0.5))


def _label_frequency(ax: Axes, bins: Bins, rate: float | None) -> bool:
    """Set up the frequency axis. If there is nothing to draw, say so and return False."""
    ax.set_xlabel("frequency (Hz)" if rate else "frequency (cycles a sample)")
    if not bins.frequency.size:
        ax.text(0.5, 0.5, "too few samples for a spectrum", ha="center", transform=ax.transAxes)
        return False
    ax.set_xscale("log")
    return True


def _legend(ax: Axes) -> None:
    """A legend above the axes. Its labels are set last, as matplotlib drops those that begin with an underscore."""
    handles = [line for line in ax.lines if line.get_gid()]
    blanks = [""] * len(handles)
    legend = ax.legend(handles, blanks, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, columnspacing=1.2)
    for text, line in zip(legend.get_texts(), handles, strict=True):
        text.set(text=printable(str(line.get_gid())), parse_math=False)


def _merge(bins: Bins, values: Array, group: Array) -> Array:
    """The mean of `values` over each run of bins with the same `group`."""
    _, index = np.unique(group, return_inverse=True)
    return np.bincount(index, values * bins.count) / np.bincount(index, bins.count)


def _draw_densities(ax: Axes, bins: Bins, names: list[str], unit: str, rate: float | None) -> None:
    """One-sided amplitude densities, as ``--noise-density`` takes them."""
    per = "√Hz" if rate else "√(cycle a sample)"
    ax.set_ylabel(printable(f"noise density ({unit or 'file unit'} / {per})"), parse_math=False)
    if not _label_frequency(ax, bins, rate):
        return
    # Neighbours are merged only until they are smooth enough, so that lines keep their height.
    shares = np.maximum(bins.count / _SMOOTH_ENOUGH, 0.7 * bins.width / bins.frequency)
    group = np.floor(np.cumsum(np.minimum(shares, 1)))
    frequency = _merge(bins, bins.frequency, group) * (rate or 1)
    for name, density, colour in zip(names, (bins.ii, bins.qq), _CHANNEL_COLOURS, strict=False):
        if density.any():
            amplitude = np.sqrt(2 * _merge(bins, density, group) / (rate or 1))
            ax.plot(frequency, amplitude, color=colour, linewidth=1, gid=name)
    ax.set_yscale("log")
    _legend(ax)


def _tested_unit(detection: Spectra) -> str:
    return "Hz" if detection.parameters["stage"] == "cantilever" else detection.unit


def draw_spectra(ax: Axes, detection: Spectra) -> None:
    """Draw the spectrum of each tested channel, as a one-sided amplitude density in the file's units.

    Parameters
    ----------
    ax
        The axes to draw on.
    detection
        The result of `detect`.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from oscar_tool import detect, generate
    >>> with TemporaryDirectory() as folder:
    ...     _ = generate(Path(folder, "run.npz"), samples=2000, seed=1)
    ...     found = detect(Path(folder, "run.npz"), snr=0.1)
    >>> ax = Figure().subplots()
    >>> draw_spectra(ax, found)
    >>> ax.get_xlabel()
    'frequency (Hz)'
    """
    names = detection.channels
    if len(names) == 1:  # a correlator has made both channels, or the second only checks the noise level
        names = ["in-phase", "quadrature"]
    _draw_densities(ax, _shown(detection.spectrum), names, _tested_unit(detection), detection.tested_rate)


def draw_difference(ax: Axes, detection: Spectra) -> None:
    """Draw the first channel's power spectrum less the second's, beside the designed spin and any look-alike.

    The points have their standard errors. At an unknown phase, twice the cross-spectrum is drawn too, as a spin at
    45° shows only there. With one channel, the second is the given noise variance.

    Parameters
    ----------
    ax
        The axes to draw on.
    detection
        The result of `detect`.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from oscar_tool import detect, generate
    >>> with TemporaryDirectory() as folder:
    ...     _ = generate(Path(folder, "run.npz"), samples=2000, seed=1)
    ...     found = detect(Path(folder, "run.npz"), snr=0.1, test="balanced", flip_prob=0.04)
    >>> ax = Figure().subplots()
    >>> draw_difference(ax, found)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['difference', 'designed spin']
    """
    rate = detection.tested_rate
    statistic = detection.test.statistic
    per = "Hz" if rate else "(cycle a sample)"
    unit = _tested_unit(detection) or "file unit"
    squared = f"{unit}²" if unit.replace(" ", "").isalpha() else f"({unit})²"
    ax.set_ylabel(printable(f"difference ({squared} / {per})"), parse_math=False)
    bins = _shown(detection.spectrum)
    if not _label_frequency(ax, bins, rate):
        return
    sought = Sought.by(statistic)
    bins = sought.as_tested(bins)
    if statistic.known_noise:
        bins = replace(bins, qq=np.full(bins.qq.size, statistic.known_noise))
    hertz = rate or 1
    one_sided = 2 / hertz

    designed = designed_density(bins, detection.leading_member or sought.members[0])
    group = np.floor(np.log10(bins.frequency) * _POINTS_A_DECADE)
    counts = np.bincount(np.unique(group, return_inverse=True)[1], bins.count)
    squares = bins.ii**2 if statistic.known_noise else bins.ii**2 + bins.qq**2
    # The square of a mean of n periodograms is too high by the factor 1 + 1/n.
    errors = np.sqrt(_merge(bins, squares / (1 + 1 / bins.count), group) / counts) * one_sided
    scale = float(np.median(errors) if designed is None else designed.max() * one_sided)
    # The slowest points rest on so few cycles that even the quieter channel's noise would swamp the spin.
    quieter = np.minimum(_merge(bins, bins.ii, group), _merge(bins, bins.qq, group)) * one_sided
    first = int(np.argmax((quieter / np.sqrt(counts) < _SWAMPED * scale) & (counts > _FEWEST_PERIODOGRAMS)))
    frequency = _merge(bins, bins.frequency, group) * hertz
    planes = {"difference, gains matched" if sought.match_gains else "difference": (bins.ii - bins.qq, "0.2")}
    if sought.any_phase:
        planes["twice the cross-spectrum"] = 2 * bins.iq, PURPLE
    for label, (density, colour) in planes.items():
        points = _merge(bins, density, group) * one_sided
        shown = frequency[first:], points[first:], errors[first:]
        line, *_ = ax.errorbar(*shown, fmt="o", color=colour, markersize=3, linewidth=0.8)
        line.set_gid(label)
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set_xlim(frequency[first] / 1.5, 0.6 * hertz)

    if designed is not None:
        ax.plot(bins.frequency * hertz, designed * one_sided, color=GREEN, gid="designed spin")
    for finding, style in zip((f for f in detection.findings if f.fit), ("-", "--", ":", "-."), strict=False):
        assert finding.fit is not None
        in_view = finding.fit.frequency * hertz >= ax.get_xlim()[0]
        curve = finding.fit.frequency[in_view] * hertz, finding.fit.density[in_view] * one_sided
        ax.plot(*curve, style, color=RED, linewidth=1.2, gid=f"fitted {finding.kind}")
    if np.abs(ax.get_ylim()).max() > 10 * scale > 0:  # drift or a line would flatten the spin on a linear axis
        ax.set_yscale("symlog", linthresh=10.0 ** np.ceil(np.log10(scale)), linscale=3)
        ax.autoscale_view(scalex=False)  # the margins of the linear axis would span decades on this one
    _legend(ax)


def save_evidence(detection: Spectra, path: PathLike) -> None:
    """Write the picture of ``oscar detect --plot``: the evidence, the spectra, and their difference."""
    with mpl.rc_context(STYLE):
        figure = Figure(figsize=(13, 4.2))
        evidence, spectra, difference = figure.subplots(1, 3)
        draw_evidence(evidence, detection)
        evidence.set_title("")  # it is too long for one panel
        evidence.locator_params(axis="x", nbins=5)
        figure.suptitle(f"{detection.title}. {detection.caption}", parse_math=False)
        draw_spectra(spectra, detection)
        draw_difference(difference, detection)
        save_picture(figure, path)


def save_overview(overview: Overview, path: PathLike) -> None:
    """Write the picture of ``oscar info --plot``: each channel's range over time, and their spectra."""
    with mpl.rc_context(STYLE):
        figure = Figure(figsize=(11, 4.2))
        panels = figure.subplot_mosaic([[str(k), "spectra"] for k in range(len(overview.names))])
        time = np.arange(overview.lows.shape[1]) * overview.step / (overview.rate or 1)
        for k, (name, unit) in enumerate(zip(overview.names, overview.units, strict=True)):
            ax = panels[str(k)]
            # The edge keeps the band visible where its lowest and highest value are the same.
            ax.fill_between(time, overview.lows[k], overview.highs[k], color=_CHANNEL_COLOURS[k], linewidth=0.6)
            ax.set_ylabel(printable(labelled(name, unit)), parse_math=False)
        ax.set_xlabel("time (s)" if overview.rate else "sample")
        _draw_densities(panels["spectra"], _shown(overview.spectrum), overview.names, overview.units[0], overview.rate)
        save_picture(figure, path)
