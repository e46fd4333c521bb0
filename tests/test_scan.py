import csv
import json
import math
import runpy
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import ROOT, Z, binomial_se, pieces
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scipy.linalg import toeplitz

from oscar_lib import SPRT, Energy, Fisher
from oscar_lib.chain import lowpass
from oscar_lib.models import Baseband
from oscar_lib.stats.pairwise import Pairwise
from oscar_methods import Balanced, Bank, Filtered, Scan, Telegraph
from oscar_methods.imaging.visits import Visits

ALL = [
    Energy(0.3, 2.0), Fisher(0.4), Pairwise(0.6), Telegraph(0.1, 0.04, 2.0), Telegraph(0.1, 0.04, None),
    Filtered(0.1, 0.04, 2.0), Filtered(0.1, 0.04, None, keep_every=1), Bank.grid(0.1, (0.01, 0.1), noise_var=2.0),
    Balanced(0.1, 0.04), Balanced(0.1, 0.04, any_phase=True), Bank.grid(0.1, (0.01, 0.1), [1], member=Balanced),
]  # fmt: skip
every = pytest.mark.parametrize("statistic", ALL, ids=lambda s: f"{type(s).__name__}{s.channels}")
FAR = 1e-200  # an error rate at which nothing is decided


@dataclass(frozen=True)
class Mine(Energy):
    """A statistic from outside the library."""


def measure(scan, truth, rng, chunk, budget=math.inf, flip_prob=0.04, noise="white"):
    """The user's loop. Each visit finds the spin in a new state. Returns the pixels visited, in order."""
    statistic, visits = scan.test.statistic, []
    while scan.measured < budget and (pixel := scan.next()) is not None:
        if [pixel] != visits[-1:]:
            visits.append(pixel)
            source = Baseband(truth[pixel], flip_prob, statistic.known_noise or 1.0, rng=rng, noise=noise)
        scan.update(pixel, *source.draw(chunk, statistic.channels))
    return visits


def everything(scan):
    return scan.next(), str(scan), scan.n.tolist(), scan.llr.tolist(), scan.decisions.tolist(), scan._memory.tolist()


def at_most(events, rate):
    return np.mean(events) <= rate + Z * binomial_se(rate, np.size(events))


def in_visits(statistic, visits, pfa=FAR, pmiss=FAR):
    """The result for a pixel that is left after each chunk, until it is decided."""
    scan = Scan(statistic, 2, pfa, pmiss)
    for chunk in visits:
        if (result := scan.update(0, *chunk)).decision != "undecided":
            break
        scan.update(1, *np.zeros((statistic.channels, 1)))
    return result


# What a pixel's ratio is


@every
def test_one_pixel_is_the_sprt_however_the_data_is_cut(statistic, rng):
    data = Baseband(statistic.snr, 0.04, 2.0, rng=rng).draw(30_000, statistic.channels)
    scan = Scan(statistic, 1, 0.01, 0.05)
    results = [scan.update(0, *chunk) for chunk in pieces(*data, rng=rng)]
    assert results[-1] == scan.test.run(*data) and results[-1].decision == scan.decisions[0] != "undecided"
    assert (scan.next(), scan.moves, scan.measured, scan.n[0]) == (None, 0, 30_000, results[-1].n)


@pytest.mark.parametrize("statistic", [*ALL[:6], Mine(0.3)], ids=repr)
def test_the_ratios_of_separate_visits_add(statistic, rng):
    visits = [rng.normal(0, 1.4, (statistic.channels, n)) for n in (300, 1, 80, 200)]
    result = in_visits(statistic, visits)
    assert result.n == 581 and result.llr == pytest.approx(sum(statistic.llr(*visit)[-1] for visit in visits))


def test_a_bank_adds_up_each_member_and_waits_for_all_of_them(rng):
    bank = Bank([Telegraph(0.05, 0.1), Telegraph(0.3, 0.01)], [1, 99])
    visits = rng.standard_normal((400, 1, 50))
    paths = np.array([[member.llr(*visit) for visit in visits] for member in bank.members])
    paths[:, 1:] += np.cumsum(paths[:, :-1, -1:], axis=1)
    paths = paths.reshape(2, -1)
    mixture, n = np.log([0.01, 0.99] @ np.exp(paths)), np.argmax(paths.max(axis=0) <= math.log(0.05)) + 1
    result = in_visits(bank, visits, pmiss=0.05)
    assert (result.decision, result.n, result.favoured) == ("H0", n, bank.members[0])
    assert result.llr == pytest.approx(mixture[n - 1]) and mixture[: n - 50].min() < math.log(0.05)


@pytest.mark.parametrize("statistic", [Balanced(0.1, 0.04), Balanced(0.1, 0.04, any_phase=True)], ids=repr)
def test_balanced_loses_its_open_block_and_nothing_else(statistic, rng):
    block = statistic.block
    whole = np.array(Baseband(0.3, rng=rng).draw(12 * block, 2))
    visits = [np.c_[part, rng.normal(size=(2, 17))] + rng.normal(0, 50, (2, 1)) for part in np.hsplit(whole, 6)]
    assert in_visits(statistic, visits).llr == pytest.approx(statistic.llr(*whole)[-1])
    assert in_visits(statistic, np.hsplit(whole[:, : 9 * (block - 1)], 9)).llr == 0


def test_a_filter_settles_after_a_gap(rng):
    statistic, x = Filtered(0.01, 0.04, keep_every=1), rng.standard_normal(400)
    scan = Scan(statistic, 1, FAR, FAR)
    first = scan.update(0, [0.3]).llr
    scan.pause()
    results = [scan.update(0, *chunk) for chunk in pieces(x, rng=rng)]
    path = statistic.llr(x)
    assert results[-1].llr - first == pytest.approx(path[-1] - path[lowpass.subsampling(statistic.cutoff) - 2])


def test_a_sum_that_rounds_below_the_threshold_is_still_a_spin():
    statistic, x = Visits(Energy(1.0)), np.array([7.0])
    latest = Energy(1.0).llr(x)[0]
    near = [(earlier, np.nextafter(earlier + latest, 99)) for earlier in np.linspace(-9, 3, 500)]
    near += [(earlier, earlier + latest) for earlier, _ in near]
    stops = 0
    for earlier, log_a in near:
        stream = SPRT(statistic, thresholds=(-99, log_a)).start()
        stream.memory[0] = earlier
        assert stream.update(x).decision != "H0"
        stops += stream.stopped
    assert stops > 400


# The error rates


@pytest.mark.parametrize("statistic", [Energy(2.0), Bank.grid(1.0, (0.01, 0.2), [1])], ids=str)
def test_pfa_is_for_the_whole_image_and_pmiss_for_each_spin(statistic, rng):
    truth, (model, flip_prob) = np.r_[np.zeros(8), statistic.snr, statistic.snr], statistic.spin
    found = []
    for _ in range(150):
        scan = Scan(statistic, 10, 0.2, 0.1)
        while (pixel := scan.next()) is not None:
            scan.update(pixel, *Baseband(truth[pixel], flip_prob, model=model, rng=rng).draw(12))
            scan.pause()
        found.append(scan.decisions == "H1")
    found = np.array(found)
    assert at_most(found[:, :8].any(axis=1), 0.2) and at_most(~found[:, 8:], 0.1)
    assert found[:, :8].any() and scan.test.thresholds == pytest.approx((math.log(0.1), math.log(10 / 0.2)))


@pytest.mark.parametrize("signs", [(1, 1), (1, -1)], ids=["stays", "flips while the tip is away"])
@pytest.mark.parametrize("statistic", [Telegraph(0.5, 0.0), Bank([Telegraph(0.5, 0.0), Telegraph(2.0, 0.0)])], ids=str)
def test_the_miss_rate_holds_whatever_the_spin_does_between_visits(statistic, signs, rng):
    records = rng.standard_normal((200, 60, 1, 4)) + np.tile(signs, 30)[:, None, None] * math.sqrt(0.5)
    decisions = np.array([in_visits(statistic, visits, 0.02, 0.1).decision for visits in records])
    assert at_most(decisions != "H1", 0.1)
    remembered = [Scan(statistic, 2, 0.02, 0.1).test.run(visits.ravel()).decision == "H0" for visits in records]
    assert at_most(remembered, 0.1) == (signs == (1, 1))


def test_the_noise_level_may_change_between_visits(rng):
    statistic, levels = Fisher(1.0), np.tile([1.0, 1.0, 1.0, 1.0, 30.0], 20)[:, None, None]
    records = rng.standard_normal((200, 100, 2, 8)) * levels
    assert at_most([in_visits(statistic, visits, 0.04, 0.01).decision == "H1" for visits in records], 0.02)
    pooled = Scan(statistic, 2, 0.04, 0.01).test
    assert not at_most([pooled.run(*np.hstack(visits)).decision == "H1" for visits in records], 0.02)


@pytest.mark.parametrize("true_snr", [0.0, 1.0])
def test_balanced_keeps_its_rates_when_offsets_jump_between_visits(true_snr, rng):
    source, decisions = Baseband(true_snr, rng=rng, noise="lockin"), []
    for _ in range(150):
        scan = Scan(Balanced(1.0, 0.04), 1, 0.1, 0.1)
        while scan.next() is not None:
            scan.update(0, *np.array(source.draw(450, 2))[:, 50:] + rng.normal(0, 5, (2, 1)))
            scan.pause()
        decisions.append(scan.decisions[0])
    assert at_most(np.array(decisions) != ("H1" if true_snr else "H0"), 0.1)


def test_a_filter_keeps_its_miss_rate_over_short_visits(rng):
    statistic, source = Filtered(0.1, 0.04, keep_every=1), Baseband(0.1, rng=rng)
    results = [in_visits(statistic, iter(lambda: source.draw(110), None), 0.1, 0.1) for _ in range(150)]
    assert at_most([result.decision == "H0" for result in results], 0.1)


@pytest.mark.parametrize(("snr", "flip_prob", "step"), [(0.01, 0.04, 1), (0.1, 0.04, 1), (1, 0.04, 15), (9, 0.3, 1)])
def test_the_threshold_allows_for_the_skew_of_correlated_energies(snr, flip_prob, step):
    """E exp(Λ / c) over 400 kept samples of noise, from the eigenvalues of their correlation."""
    statistic = Filtered(snr, flip_prob, keep_every=step)
    pole, kept = lowpass.pole(statistic.cutoff), statistic.inner.snr
    powers = np.linalg.eigvalsh(toeplitz(np.r_[1, (1 + pole) / 2 * pole ** (step * np.arange(1, 400) - 1)]))

    def log_mean(factor):
        h = 1 / (factor * statistic.redundancy)
        left = 1 - h * kept / (1 + kept) * powers
        return -np.sum(np.log(left) + h * math.log1p(kept)) / 2 if left.min() > 0 else math.inf

    factor = Scan(statistic, 50).test.log_a / math.log(50 / 0.02)
    assert log_mean(factor) < 0 < log_mean(1)
    assert Scan(Bank([statistic, statistic]), 50).test.log_a == pytest.approx(factor * math.log(5000) - math.log(2))


# The schedule


@every
@pytest.mark.parametrize("chunk", [60, 5000])
def test_every_statistic_finishes_an_image(statistic, chunk, rng):
    truth, scan = np.zeros((2, 3)), Scan(statistic, (2, 3), 1e-4, 1e-3)
    truth[1, 0] = 3 * statistic.snr
    visits = measure(scan, truth, rng, chunk)
    assert visits[:6] == list(np.ndindex(2, 3)) and scan.moves == len(visits) - 1
    assert scan.decisions.tolist() == np.where(truth, "H1", "H0").tolist()
    assert scan.wasted <= 0.1 * scan.measured and scan.n.sum() <= scan.measured < scan.n.sum() + 6 * chunk


def test_a_visit_outlasts_a_block_that_has_grown_in_red_noise(rng):
    statistic = Balanced(0.3, 0.04)
    scan = Scan(statistic, 3, min_dwell=1)
    red = [lowpass.LowPass(0.3).update(x) for x in rng.standard_normal((2, 1_000_000))]
    chunks, tip, lengths = iter(np.hsplit(np.array(red), 20_000)), None, []
    while (pixel := scan.next()) is not None:
        lengths += [0] * (pixel != tip)
        tip, lengths[-1] = pixel, lengths[-1] + 50
        scan.update(pixel, *next(chunks))
    assert np.median(lengths) > 1.5 * statistic.block and scan.wasted <= 0.1 * scan.measured


@pytest.mark.parametrize("pixels", [1, 2, 13])
def test_next_agrees_with_a_plain_search_even_when_it_is_not_obeyed(pixels, rng):
    statistic, tip, visit, moves = Energy(0.5), None, 0, -1
    scan, step = Scan(statistic, pixels, 0.1, 0.1, min_dwell=6), math.log(10) / 16
    while (waiting := scan.decisions == "undecided").any():
        priority = np.where(scan.n < 6, 1e9, scan.llr + 0.02 * statistic.drifts()[0] * scan.n)
        stay = tip is not None and waiting[tip] and (visit < 6 or priority[waiting].max() - priority[tip] < step)
        assert scan.next() == scan.next() == (tip if stay else np.where(waiting, priority, -1e9).argmax())
        pixel, size = rng.integers(pixels) if rng.random() < 0.2 else scan.next(), rng.choice([1, 1, 2, 9])
        scan.update(pixel, rng.standard_normal(size))
        tip, visit, moves = pixel, size + visit * (pixel == tip), moves + (pixel != tip)
    assert scan.next() is None and scan.moves == moves


def test_a_short_least_dwell_does_not_make_the_tip_restless(rng):
    scan = Scan(Energy(0.1), 10, min_dwell=1)
    measure(scan, np.zeros(10), rng, 4)
    assert scan.moves <= 10 * (16 + 2) < scan.measured / 4 / 10


def test_a_dead_pixel_does_not_hold_up_the_others(rng):
    scan = Scan(Fisher(1.0), 4)
    for _ in range(400):
        pixel = scan.next()
        scan.update(pixel, *rng.standard_normal((2, 20)) * (pixel != 1))
    assert [decision == "undecided" for decision in scan.decisions] == [False, True, False, False]


def test_a_scan_cut_short_beats_a_raster_and_finishing_pixel_after_pixel(rng):
    """By the spins that outshine every empty pixel, after a third of the scan's time."""
    statistic, truth, dwell = Telegraph(0.1, 0.04), 0.1 * (np.arange(1500) % 10 == 0), 250
    scan, in_turn = Scan(statistic, 1500, pmiss=0.002), Scan(statistic, 1500, pmiss=0.002, min_dwell=10**6)
    measure(scan, truth, rng, 65, budget=1500 * dwell)
    measure(in_turn, truth, rng, 200, budget=1500 * dwell)
    raster = np.array([statistic.llr(*Baseband(snr, rng=rng).draw(dwell))[-1] for snr in truth])
    assert scan.n.min() > 0 and not in_turn.n[-500:].any()
    ours, *rivals = (np.mean(llr[truth > 0] > llr[truth == 0].max()) for llr in (scan.llr, raster, in_turn.llr))
    for rival in rivals:
        assert ours - rival > Z * math.hypot(binomial_se(ours, 150), binomial_se(rival, 150))


def test_the_notebook_meets_the_targets():
    with (ROOT / "figures/scan_gain.csv").open(encoding="utf-8") as file:
        (row,) = (row for row in csv.DictReader(file) if row["occupied"] == "0.02")
    for raster, target in (("paper", 22), ("best", 4)):
        assert float(row[raster]) - Z * float(row[f"{raster}_se"]) > target


def test_a_step_compares_a_logarithmic_number_of_pixels(monkeypatch):
    scan, compared = Scan(Energy(0.1), 100_000, min_dwell=1), []
    monkeypatch.setattr(
        "oscar_methods.imaging.tournament.min", lambda *pair: compared.append(pair) or min(pair), raising=False
    )
    scan.update(scan.next(), [1.0])
    assert scan.next() == 1 and 16 <= len(compared) <= 17


# Refusals


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"pixels": 0}, "pixels"), ({"pixels": 2.5}, "pixels"), ({"pixels": ()}, "pixels"), ({"pixels": "9"}, "pixels"),
        ({"pixels": (3, -1)}, "pixels"), ({"pixels": True}, "pixels"), ({"pfa": 2}, "pfa"), ({"pmiss": 0}, "pmiss"),
        ({"min_dwell": 0}, "min_dwell"), ({"statistic": SPRT(Energy(1))}, "statistic"),
    ],
)  # fmt: skip
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Scan(**{"statistic": Energy(1), "pixels": 4} | arguments)


@pytest.mark.parametrize("statistic", [Fisher(0.01), Balanced(0.01, 0.04), Bank([Fisher(0.01)])], ids=str)
def test_a_bad_pixel_or_chunk_changes_nothing(statistic, rng):
    scan, (i, q) = Scan(statistic, (2, 3)), rng.standard_normal((2, 700))
    scan.update(np.array([0, 1]), i, q)
    before = everything(scan)
    for pixel in (1, (2, 0), (0, -1), (0, 1.0), (True, 0), (0, 1, 0), None, "01", ((0, 1), 2)):
        with pytest.raises(ValueError, match="pixel"):
            scan.update(pixel, i, q)
    late = np.r_[np.ones(40_000), np.nan]
    for pixel in ((0, 1), (1, 1)):
        for chunk in ((i,), (i, q[1:]), (late, late), (i * 1e200, q), (["a"], ["b"]), (i + 0j, q), ([i], [q])):
            with pytest.raises(ValueError):
                scan.update(pixel, *chunk)
        scan.update(pixel, [], [])
    scan.n[:], scan.llr[:] = 5, 5
    assert everything(scan) == before


# The file


@every
def test_a_saved_scan_goes_on_exactly(statistic, rng, tmp_path):
    truth, scan = np.array([[0, statistic.snr], [0, 0]]), Scan(statistic, (2, 2), 0.01, 0.001)
    for budget in (0, 300):
        measure(scan, truth, rng, 37, budget)
        scan.save(tmp_path / "scan")
        resumed = Scan.load(tmp_path / "scan")
        assert everything(resumed) == everything(scan) and resumed.test == scan.test
    assert measure(scan, truth, np.random.default_rng(1), 191) == measure(resumed, truth, np.random.default_rng(1), 191)
    assert everything(resumed) == everything(scan)


def test_a_file_of_format_version_1_goes_on():
    """It holds the first 40 steps of this loop."""

    def steps(scan, numbers):
        for k in numbers:
            if (pixel := scan.next()) is not None:
                scan.update(pixel, np.sin((7 * k + np.arange(7)) ** 2) + 0.7 * (pixel == (1, 1)))
        return scan

    resumed = steps(Scan.load(ROOT / "tests/data/scan_v1.npz"), range(40, 400))
    fresh = steps(Scan(Bank.grid(0.3, (0.01, 0.1), [1], 0.5), (2, 3), 0.01, 0.001, min_dwell=20), range(400))
    assert resumed.decisions.tolist() == [["H0", "H0", "H0"], ["H0", "H1", "H0"]]
    assert (resumed.n.tolist(), resumed.moves) == ([[170, 172, 188], [233, 28, 278]], 35)
    assert str(resumed) == str(fresh) and resumed.llr == pytest.approx(fresh.llr)


def test_a_statistic_of_ones_own_is_given_again(tmp_path):
    scan, path = Scan(Bank([Mine(0.3), Energy(1)]), 3), tmp_path / "scan.npz"
    scan.update(1, [1.0, 2.0])
    scan.save(path)
    assert everything(Scan.load(path, scan.test.statistic)) == everything(scan)
    with pytest.raises(ValueError, match=r"Mine.*Scan.load\(path, statistic\)"):
        Scan.load(path)
    with pytest.raises(ValueError, match="was made with"):
        Scan.load(path, replace(scan.test.statistic, weights=(1, 2)))


def test_an_option_that_a_file_lacks_had_its_default(tmp_path):
    def bank(**options):
        return Bank([Balanced(0.1, 0.04, **options), Balanced(0.1, 0.01, **options)])

    Scan(bank(), 2).save(tmp_path / "scan.npz")
    with np.load(tmp_path / "scan.npz") as stored:
        entries = dict(stored)
    header = json.loads(str(entries["header"]))
    for member in header["statistic"]["members"]:
        del member["any_phase"]
    np.savez(tmp_path / "scan.npz", **entries | {"header": json.dumps(header)})
    assert Scan.load(tmp_path / "scan.npz").test == Scan.load(tmp_path / "scan.npz", bank()).test
    with pytest.raises(ValueError, match="was made with"):
        Scan.load(tmp_path / "scan.npz", bank(any_phase=True))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("no space left")

    scan, path = Scan(Energy(1), 3), tmp_path / "scan.npz"
    scan.save(path)
    old = path.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="no space"):
        scan.save(path)
    assert path.read_bytes() == old and list(tmp_path.iterdir()) == [path]


def test_a_damaged_file_is_refused_or_unharmed(tmp_path):
    good, path = (ROOT / "tests/data/scan_v1.npz").read_bytes(), tmp_path / "scan.npz"
    expected, refused = everything(Scan.load(ROOT / "tests/data/scan_v1.npz")), 0
    altered = [good[:k] + bytes([good[k] ^ 0x11]) + good[k + 1 :] for k in range(0, len(good), 13)]
    for content in (b"", b"{}", good[:500], good[:-1], *altered):
        path.write_bytes(content)
        try:
            assert everything(Scan.load(path)) == expected
        except ValueError as error:
            refused += "cannot resume from" in str(error)
    assert refused > len(altered) / 2


@pytest.mark.parametrize(
    ("header", "arrays", "cause"),
    [
        ({"format_version": 4}, {}, "format version 4"), ({"format": "x"}, {}, "not a scan"), ({"tip": 6}, {}, "tip"),
        ({"shape": [7]}, {}, "its n is"), ({"statistic": {}}, {}, "damaged"), ({}, {"llr": [np.nan] * 6}, "finite"),
        ({}, {"n": np.array([{}] * 6)}, "allow_pickle"),
    ],
)  # fmt: skip
def test_a_foreign_file_is_refused(header, arrays, cause, tmp_path):
    with np.load(ROOT / "tests/data/scan_v1.npz") as stored:
        entries = dict(stored) | arrays | {"header": json.dumps(json.loads(str(stored["header"])) | header)}
    np.savez(tmp_path / "scan.npz", **entries)
    with pytest.raises(ValueError, match=cause):
        Scan.load(tmp_path / "scan.npz")


# What people see


def test_it_prints_readably():
    scan = Scan(Energy(1.0), (40, 50), pmiss=0.1, min_dwell=30)
    for pixel, chunk in (((0, 0), np.zeros(1500)), ((0, 1), [9.0]), ((3, 3), [1.0])):
        scan.update(pixel, chunk)
    assert repr(scan).splitlines() == [
        "Scan     40 × 50 pixels, by Energy(snr=1.0, noise_var=1.0)",
        "Errors   0.02 for any false spin in the image, 0.1 for missing each spin",
        "Pixels   1 with a spin, 1 empty, 1,998 undecided (1,997 not yet visited)",
        "Samples  1,502, or 1 a pixel",
        "Moves    2, with a least dwell of 30 samples",
        "Checked  nothing, as the check for look-alikes of a spin needs two channels",
    ]


@pytest.mark.parametrize("shape", [(6,), (2, 3), (2, 2, 3)])
def test_the_maps_show_the_arrays(shape):
    scan = Scan(Energy(1.0), shape)
    plt.close(scan.plot())
    for chunk in ([0.0] * 20, [9.0], [1.0, 2.0]):
        scan.update(scan.next(), chunk)
    axes = Figure().subplots(1, 2)
    assert scan.plot(axes) is axes[0].figure
    for ax, values in zip(axes, (scan.llr, scan.n), strict=True):
        assert ax.images[0].get_array().compressed().tolist() == values.ravel()[:3].tolist()
    assert axes[0].lines[-1].get_xydata().tolist() == [[1, 0]]


def test_scanning_does_not_load_matplotlib(monkeypatch):
    for name in ("matplotlib", "oscar_lib.plots", "oscar_methods.imaging.maps"):
        monkeypatch.setitem(sys.modules, name, None)
    for name in ("scan", "scan_file", "visits"):
        monkeypatch.delitem(sys.modules, f"oscar_methods.imaging.{name}")
        assert runpy.run_module(f"oscar_methods.imaging.{name}")
