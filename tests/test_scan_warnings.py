"""The check for look-alikes over a whole image. benchmarks/scan.py measures its rates on many more images."""

import json

import numpy as np
import pytest
from helpers import ROOT, Z, binomial_se, pieces

from oscar_lib import Fisher
from oscar_lib.models import Baseband
from oscar_methods import Balanced, Bank, Scan, Telegraph
from oscar_methods.imaging.image_check import ImageCheck

SNR = 0.1
BALANCED = Balanced(SNR, 0.04)
ANGLES = Telegraph(SNR, 0.04, None)


def image(statistic, rng, pixels=16, spins=0, gain=1.0, offsets=0.0, chunk=500):
    """A finished scan. Its spins have ten times the design SNR, and each pixel has offsets of its own."""
    scan = Scan(statistic, pixels)
    levels = rng.normal(0, offsets, (pixels, 2, 1))
    empty, occupied = Baseband(0.0, rng=rng), Baseband(10 * SNR, rng=rng)
    while (pixel := scan.next()) is not None:
        data = np.array((occupied if pixel < spins else empty).draw(chunk, 2)) * [[gain], [1]] + levels[pixel]
        scan.update(pixel, *data[: statistic.channels])
    return scan


def test_a_gain_error_that_no_pixel_shows_is_named_for_the_image(rng):
    scan = image(Balanced(0.05, 0.04), rng, pixels=64, spins=3, gain=1.025, offsets=100.0)
    (warning,) = scan.warnings
    assert "gains are unequal" in warning and "match_gains=True" in warning and "--" not in warning
    assert "can pass for a spin, but not hide one" in warning and "as far as the designed spin" in warning
    assert f"Warning  {warning}" in str(scan) and "may not hold" in str(scan)


@pytest.mark.parametrize(
    "statistic",
    [ANGLES, Balanced(SNR, 0.04, any_phase=True), Bank.grid(SNR, (0.01, 0.04), [1], member=Balanced)],
    ids=["angles", "any phase", "bank"],
)
def test_every_statistic_that_follows_a_spin_on_two_channels_is_checked(statistic, rng):
    assert any("gains are unequal" in warning for warning in image(statistic, rng, gain=1.1).warnings)


def test_a_hum_in_step_with_the_blocks_is_named_for_the_image(rng):
    scan = Scan(BALANCED, 40, 1e-200, 1e-200)
    for pixel in range(40):
        angle = 2 * np.pi * (np.arange(2000) / BALANCED.block + rng.random())
        scan.update(pixel, *(rng.standard_normal((2, 2000)) + 0.4 * np.array([np.cos(angle), np.sin(angle)])))
    assert any("in step with the test's blocks" in warning for warning in scan.warnings)


def test_spins_and_offsets_are_no_fault(rng):
    """With chunks so long that most of a spin's samples come after its decision."""
    scans = [image(BALANCED, rng, pixels=8, spins=2, offsets=100.0, chunk=5000) for _ in range(25)]
    assert np.mean([bool(scan.warnings) for scan in scans]) <= 0.02 + Z * binomial_se(0.02, len(scans))


def test_offsets_that_jump_are_a_fault_for_a_statistic_that_cannot_ignore_them(rng):
    """The visits are 80 correlation times long. Offsets that changed much sooner would be just like a spin."""
    scan = Scan(ANGLES, 100, 1e-200, 1e-200)
    for pixel in range(100):
        scan.update(pixel, rng.normal(rng.normal(0, 0.2), 1, 1000), rng.normal(0, 1, 1000))
    assert any("slow noise" in warning for warning in scan.warnings)


@pytest.mark.parametrize(("statistic", "words"), [(Telegraph(SNR, 0.04), "nothing"), (Fisher(0.5), "lines only")])
def test_the_report_says_when_gains_are_not_checked(statistic, words, rng):
    scan = image(statistic, rng, pixels=2, gain=1.1)
    assert scan.warnings == [] and words in str(scan).splitlines()[-1]


def test_a_sample_that_overflows_the_spectrum_is_reported(rng):
    scan, data = Scan(ANGLES, 1, 1e-200, 1e-200), rng.standard_normal((2, 3000))
    data[0, 100] = 1e200
    scan.update(0, *data)
    assert "too large" in scan.warnings[0]


def test_the_report_counts_the_samples_that_were_checked(rng):
    scan = Scan(BALANCED, 2)
    for pixel, size in ((0, 255), (1, 1), (0, 500), (1, 399)):
        scan.update(pixel, *rng.standard_normal((2, size)))
    assert "Checked  1,024 of the 1,155 tested samples" in str(scan)


def test_staying_longer_where_the_noise_looks_like_a_spin_leaves_no_trace(rng):
    """Each visit goes on for as long as its in-phase channel has had more slow power than the other."""
    check = ImageCheck(BALANCED)
    for _ in range(1500):
        excess = 0.0
        while excess >= 0:
            chunk = rng.standard_normal((2, 200))
            check.update(tuple(chunk), 200)
            slow = chunk.reshape(2, -1, 50).sum(axis=2).var(axis=1) / 50
            excess += slow[0] - slow[1] - 0.5
        check.end_visit()
    bins = check._so_far().bins()
    slow = bins.select((bins.frequency > 0.002) & (bins.frequency < 0.01))
    assert abs(np.sum(slow.contrast.real / slow.variance)) < Z * np.sqrt(np.sum(1 / slow.variance))


@pytest.mark.parametrize("statistic", [BALANCED, ANGLES], ids=repr)
def test_the_check_depends_neither_on_chunks_nor_on_saving(statistic, rng, tmp_path):
    visits = [rng.standard_normal((2, size)) * [[1.2], [1]] for size in (9000, 30, 700, 12_000)]
    whole, cut = Scan(statistic, 2, 1e-200, 1e-200), Scan(statistic, 2, 1e-200, 1e-200)
    for k, visit in enumerate(visits):
        whole.update(k % 2, *visit)
        for count, chunk in enumerate(pieces(*visit, rng=rng)):
            cut.update(k % 2, *chunk)
            if count == 15:
                str(cut)
                cut.save(tmp_path / "scan.npz")
                cut = Scan.load(tmp_path / "scan.npz")
    assert cut._check.state() == whole._check.state()
    assert cut.warnings == whole.warnings != []


def test_the_memory_of_the_check_hardly_grows(rng):
    """The spectrum gains one level of a fixed size each time the samples grow fourfold."""
    scan, sizes = Scan(BALANCED, 640), []
    for pixel in range(640):
        scan.update(pixel, *rng.standard_normal((2, 512)))
        if pixel in (39, 639):
            sizes.append(json.dumps(scan._check.state()).count(","))
    assert sizes[1] < 2 * sizes[0]


@pytest.mark.parametrize("statistic", [None, Balanced(0.3, 0.04)], ids=["built", "given"])
def test_a_file_of_version_1_goes_on_and_only_its_later_samples_are_checked(statistic, tmp_path):
    """Release 0.2.0 wrote the file after the first nine steps of this loop, and went on to these results."""
    scan = Scan.load(ROOT / "tests/data/scan_v1_balanced.npz", statistic)
    assert "Checked  0 of the" in str(scan)
    for k in range(9, 200):
        if (pixel := scan.next()) is not None:
            i, q = np.sin((150 * k + np.arange(150.0)) ** 2 * [[1.0], [2.0]])
            scan.update(pixel, i + 0.7 * (pixel == 1) * np.sign(np.sin(np.arange(150) / 8 + k)), q)
    scan.save(tmp_path / "scan.npz")
    scan = Scan.load(tmp_path / "scan.npz")
    assert (scan.n.tolist(), scan.moves, scan.wasted) == ([572, 755, 305], 4, 46)
    assert scan.llr == pytest.approx([-4.610111158293387, 5.067106932087875, -4.065315958149416])
    assert 0 < scan._check._so_far().samples <= scan.measured - 1350
