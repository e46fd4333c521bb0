"""What `detect` says when the samples break its assumptions."""

import json

import numpy as np
import pytest
from helpers import ROOT, shared
from scipy import signal

from oscar_lib import SPRT
from oscar_lib.models import Baseband
from oscar_methods import Balanced
from oscar_tool import detect
from oscar_tool.analysis.checkpoint import FORMAT_VERSION

BALANCED = {"test": "balanced", "snr": 0.1, "flip_prob": 0.04}


@pytest.fixture
def run(tmp_path):
    def on(*channels, **options):
        np.save(tmp_path / "a.npy", np.column_stack(channels))
        return detect(tmp_path / "a.npy", **options)

    return on


def test_a_doubtful_answer_is_not_vouched_for(run):
    i, q = Baseband(0, rng=1).draw(30_000, 2)
    clean, doubtful = run(i, q, **BALANCED), run(i, 1.2 * q, **BALANCED)
    assert clean.to_dict()["doubtful"] is False and "95% confidence" in str(clean) and "or more" in str(clean)
    assert doubtful.to_dict()["doubtful"] is True and doubtful.to_dict()["ruled_out"] == clean.to_dict()["ruled_out"]
    assert "confidence" not in str(doubtful) and str(doubtful).count("not hold") == 2


def test_drift_in_one_channel_casts_doubt_only_on_the_answer_that_it_favours(run, rng):
    """Both channels drift, one of them three times as much."""
    i, q = rng.standard_normal((2, 250_000)) + np.cumsum(rng.normal(0, [[0.036], [0.012]], (2, 250_000)), axis=1)
    spin = 0.4 * np.cumprod(np.where(rng.random(i.size) < 0.04, -1, 1))
    options = BALANCED | {"pfa": 1e-4, "pmiss": 1e-4}
    for channels, decision, doubtful in (((i, q), "H0", False), ((q, i), "H0", True), ((q + spin, i), "H1", False)):
        found = run(*channels, **options)
        assert (found.decision, found.doubtful) == (decision, doubtful)
        assert all("slow noise" in text and ("answer stands" in text) != doubtful for text in found.warnings)
        assert found.warnings or decision == "H1"


#: A fault in one channel, its words, its power if that is known, and the answer that it endangers in the first channel.
ONE_SIDED = {
    "offset": (lambda x: x + 0.1, 0.01, "H1"),
    "spike": (lambda x: x + 30 * (np.arange(x.size) == x.size - 1), 900, "H1"),
    "clipped": (lambda x: x.clip(max=2.5), 0.0112, "H0"),  # 1 - E min(x, 2.5)², by quadrature
}


@pytest.mark.parametrize("word", ONE_SIDED)
@pytest.mark.parametrize("is_first", [True, False])
def test_a_fault_in_one_channel_has_a_size_and_endangers_one_answer(word, is_first, run, rng):
    spoil, power, in_first = ONE_SIDED[word]
    i, q = rng.standard_normal((2, 100_000))
    found = run(*((spoil(i), q) if is_first else (i, spoil(q))), snr=0.5, pfa=1e-4)
    (warning,) = (text for text in found.warnings if word in text)
    hides = (in_first == "H0") == is_first
    assert found.decision == "H0" and found.doubtful == hides == ("can hide a spin, but not" in warning)
    size = float(warning.split("that is ")[1].split(" times")[0].replace(",", ""))
    assert size == pytest.approx(power / 0.5, rel=0.3)  # the offset's power has a standard error of 6%


def test_a_spin_at_another_phase_casts_doubt_on_a_spin_only_if_shared_noise_could_have_caused_it(run, rng):
    i, q = Baseband(0.3, rng=rng, phase_deg=25).draw(30_000, 2)
    for test, doubtful in (("balanced", False), ("telegraph", True)):
        found = run(i, q, **BALANCED | {"test": test, "pmiss": 1e-4})
        assert (found.decision, found.doubtful) == ("H1", doubtful) and "at a phase of" in found.warnings[0]


def test_before_an_answer_every_fault_is_a_doubt(run, rng):
    found = run(*(rng.standard_normal((2, 3000)) + np.array([[0.2], [0]])), snr=0.001)
    assert found.decision == "undecided" and found.doubtful


def test_spikes_cause_misses_if_the_given_noise_variance_counts_them(run, rng):
    x = rng.standard_t(2.2, 3000) * np.sqrt(1 - 2 / 2.2)
    found = run(x, snr=0.5, noise_var=float(x.var()))
    assert "can pass for a spin or hide one" in found.warnings[0] and found.doubtful


#: Each is a function of the time and a generator, which is added to the two channels; and the band to take out.
FILTERED_OUT = {
    "line": (lambda t, rng: [0.5 * np.sin(0.07 * t), 0 * t], (0.0105, 0.0118)),
    "hum": (lambda t, rng: 0.45 * np.sin(2 * np.pi * (t / Balanced(0.1, 0.04).block + [[0], [0.25]])), (0.009, 0.012)),
    "band": (lambda t, rng: [3 * band_pass(rng.standard_normal(t.size), (0.012, 0.016)), 0 * t], (0.01, 0.019)),
    "resonance": (lambda t, rng: 30 * band_pass(rng.standard_normal((2, t.size)), (0.02, 0.02005)), (0.019, 0.021)),
    "pickup": (lambda t, rng: [0 * t, 0.7 * np.sin(2.5 * t)], (0.39, 0.405)),
}


def band_pass(x, band):
    return signal.sosfilt(signal.butter(4, band, "bandpass", fs=1, output="sos"), x)


@pytest.mark.parametrize("kind", FILTERED_OUT)
def test_filtering_both_channels_lifts_the_warning_and_leaves_the_spin(kind, run, rng):
    fault, band = FILTERED_OUT[kind]
    t = np.arange(150_000)
    data = rng.standard_normal((2, t.size)) + fault(t, rng)
    options = BALANCED | {"pfa": 1e-3, "pmiss": 1e-3, "match_gains": kind == "pickup"}
    assert "filter it out" in {finding.kind: finding.message for finding in run(*data, **options).findings}[kind]
    spin = 0.1**0.5 * np.cumprod(np.where(rng.random(t.size) < 0.04, -1, 1))
    stop = signal.butter(4, band, "bandstop", fs=1, output="sos")
    for added, decision in ((0, "H0"), (np.array([spin, 0 * t]), "H1")):
        found = run(*signal.sosfilt(stop, data + added)[:, 10_000:], **options)
        assert (found.decision, found.warnings) == (decision, [])


def test_a_remark_on_an_option_casts_no_doubt(run):
    found = run(*Baseband(0, rng=1).draw(3000, 2), snr=0.5, test="fisher", noise_var=1.0)
    assert len(found.warnings) == 1 and not found.doubtful


@pytest.mark.parametrize("options", [BALANCED, {"snr": 0.1}], ids=["balanced", "fisher"])
@pytest.mark.parametrize("factor", [1e3, 2 * np.pi, 1e-3])
def test_channels_of_very_different_sizes_get_one_warning_about_units(factor, options, run):
    i, q = Baseband(0, rng=1).draw(3000, 2)
    (warning,) = run(factor * i, q, **options).warnings
    assert "units" in warning and "--channel" in warning


def test_one_glitch_casts_no_doubt_on_balanced(run):
    i, q = Baseband(0, rng=1).draw(20_000, 2)
    i[7000] = 1e6
    assert run(i, q, **BALANCED).warnings == []


def test_a_remedy_is_named_only_where_it_helps(run, rng):
    i, q = rng.standard_normal((2, 60_000))
    hum = 0.5 * np.sin(0.07 * np.arange(i.size))
    assert run(i + hum, q + hum, **BALANCED).warnings == []
    shared_hum, own_hum = (" ".join(run(i + hum, q + k * hum, snr=0.01).warnings) for k in (1, 0))
    assert "--test balanced" in shared_hum and "--any-phase" not in shared_hum
    assert "has a line" in own_hum and "--test balanced" not in own_hum


@pytest.mark.parametrize(("model", "snr"), [("telegraph", 0.1), ("gaussian", 0.5)])
def test_swapped_channels_are_told_the_options_that_settle_it(model, snr, run):
    i, q = Baseband(snr, model=model, rng=1).draw(100_000, 2)
    assert "--channel and --quadrature" in run(q, i, snr=snr).warnings[0]


def test_identical_channels_are_no_noise_reference(run, rng):
    x = rng.standard_normal(3000)
    assert "identical" in run(x, x, **BALANCED).warnings[0]


@pytest.mark.parametrize("name", ["lockin_in", "lockin_cu"])
@pytest.mark.parametrize(
    "options", [{"snr": 0.3, "flip_prob": 0.04}, {"snr": 1.0}, {"snr": 1, "flip_prob": 0.1, "any_phase": True}]
)
def test_a_real_lock_in_gives_no_unwarned_spin(name, options):
    found = detect(shared(f"recordings/{name}.npz"), test="balanced", **options)
    assert found.doubtful or found.decision != "H1"


@pytest.mark.parametrize(("name", "snr", "gain"), [("gain error", 0, 1.15), ("spin", 0.1, 1.0)])
def test_a_state_of_format_2_keeps_its_warnings_and_goes_on(name, snr, gain, run, tmp_path):
    """Version 0.2.0 made these from the first 20,000 pairs."""
    state = tmp_path / "s.json"
    state.write_text(json.dumps(json.loads((ROOT / "tests/data/states_v2.json").read_text())[name]))
    i, q = Baseband(snr, rng=1).draw(40_000, 2)
    options = BALANCED | {"pfa": 1e-30, "pmiss": 1e-30, "state": state}
    for part in (slice(20_000), slice(20_000, 20_100), slice(20_100, None)):
        found = run(gain * i[part], q[part], **options)
        assert [finding.kind for finding in found.findings] == ([] if snr else ["gain"])
    whole = SPRT(Balanced(0.1, 0.04), 1e-30, 1e-30).run(gain * i, q)
    assert (found.decision, found.n) == (whole.decision, whole.n)
    assert found.llr == pytest.approx(whole.llr, rel=1e-12)  # the stored half was rounded by another machine
    assert json.loads(state.read_text())["format_version"] == FORMAT_VERSION


def test_a_hum_is_compared_with_the_blocks_as_they_have_become(run, rng):
    """So strong a hum makes the blocks double, and it is then in step with them no longer."""
    time = np.arange(100_000) / Balanced(0.1, 0.04).block
    i, q = rng.standard_normal((2, time.size)) + 3 * np.sin(2 * np.pi * (time + np.array([[0], [0.25]])))
    assert not any("in step" in warning for warning in run(i, q, **BALANCED).warnings)
