"""The notebooks, the committed figures, the Makefile and the docs."""

import csv
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import matplotlib
import nbformat
import numpy as np
import pytest
from helpers import ROOT, Z
from scipy.special import logit, ndtri

from oscar_methods.explorer import Explorer
from oscar_tool import cli
from oscar_tool.options import build_parser

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNER = runpy.run_path(ROOT / "scripts/run_notebook.py")


def code_cells(path):
    return [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@cache
def targets():
    """Each figure that the Makefile knows, and the notebook that makes it."""
    database = subprocess.run(["make", "-pn", "help"], cwd=ROOT, capture_output=True, text=True).stdout
    return dict(re.findall(r"^figures/(\S+): build/(\S+)\.done", database, re.M))


def figure(name, **where):
    with (ROOT / "figures" / f"{name}.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if all(row[key] == value for key, value in where.items())]
    assert rows
    return rows


def test_figure_6_gives_the_papers_values():
    (low,) = figure("fig6_fisher", snr_db="-30")
    assert [float(low["ratio_h0"]), float(low["ratio_h1"])] == pytest.approx([4, 4], abs=0.01)
    before, after = (float(figure("fig6_fisher", error_level=level)[0]["rse"]) for level in ("0.055", "0.065"))
    assert before > 1 > after


def test_figure_6_draws_true_values_that_trials_confirm():
    for trials in figure("fig6_revisited", panel="left"):
        (drawn,) = figure("fig6_fisher", error_level=trials["x"])
        assert abs(float(drawn["true_rse"]) - float(trials["finished"])) < Z * float(trials["finished_se"])
    for trials in figure("fig6_revisited", panel="right"):
        (drawn,) = figure("fig6_fisher", snr_db=trials["x"])
        ratio = float(drawn[f"true_ratio_{trials['truth'].lower()}"])
        assert abs(ratio - float(trials["finished"])) < Z * float(trials["finished_se"])


def test_the_true_gain_is_that_of_finished_trials_and_not_the_predictors():
    for row in figure("true_gain"):
        assert abs(float(row["exact"]) - float(row["finished"])) < Z * float(row["finished_se"])
    # As the SNR falls, the gain tends to 2 z² / ((1 - 2α) log((1 - α) / α)), where z is the normal quantile of α.
    for row in figure("true_gain", snr_db="-40"):
        level = float(row["error_level"])
        assert float(row["exact"]) == pytest.approx(2 * ndtri(level) ** 2 / ((2 * level - 1) * logit(level)), rel=0.005)


def test_your_models_curves_agree_with_its_trials():
    for row in (row for row in figure("your_model") if row["asn"]):
        for name in ("oc", "asn"):
            assert abs(float(row[f"exact_{name}"]) - float(row[name])) < Z * float(row[f"{name}_se"])


def test_figure_5_gives_an_rse_of_about_2():
    for row in figure("fig5_energy_rse", snr_db="-30", error_level="0.02"):
        assert abs(float(row["rse"]) - 2.16) < 0.02 + Z * float(row["rse_se"])  # log B / μ0, to its rounding


def test_the_minimax_test_agrees_with_its_trials_and_has_the_best_worst_case():
    def curve(name):
        rows = figure("worst_case", test=name)
        return [[float(row[key]) for row in rows] for key in ("true_over_design", "asn_over_fixed")]

    for row in figure("worst_case", test="minimax test, trials"):
        computed = np.interp(float(row["true_over_design"]), *curve("minimax test"))
        assert abs(float(row["asn_over_fixed"]) - computed) < Z * float(row["asn_se"])
    plain, deadline, minimax = (max(curve(name)[1]) for name in ("SPRT", "SPRT with a deadline", "minimax test"))
    assert (plain, deadline) == pytest.approx((1.267, 0.872), abs=0.001) and minimax < deadline
    # It is minimax only if its own worst case is the SNR that it was built for: that of the second trials.
    shares, lengths = curve("minimax test")
    assert shares[np.argmax(lengths)] == pytest.approx(curve("minimax test, trials")[0][1], abs=0.02)


def test_a_verdict_and_its_words_follow_the_result(monkeypatch):
    cells = code_cells(ROOT / "notebooks/07_claims.ipynb")
    for name, result in (("moments", True), ("brownian", True), ("product_form", True), ("closed_form", False)):
        monkeypatch.setattr(f"oscar_lib.theory.symbolic.{name}", lambda *_, result=result: result)
    names = {}
    exec("\n".join([*cells[:2], next(cell for cell in cells if "closed_form" in cell)]), names)
    _, gamma_form, variance, _ = names["rows"]
    assert gamma_form["Verdict"] == "reproduced" and "not proved for every N" in gamma_form["We get"]
    assert variance["Verdict"] == "reproduced" and "rejects" not in variance["We get"]


def test_the_headlines_factors_are_credited_to_the_right_causes():
    for truth in ("H0", "H1"):
        rows = {row["test"]: row for row in figure("factors", truth=truth)}
        gain, se = (
            {name: float(row[key]) for name, row in rows.items()} for key in ("times_faster", "times_faster_se")
        )
        assert 2 < gain["the paper's SPRT"] < 2.5 and 5 < gain["best fixed-size test"] < 2 * np.pi
        assert abs(gain["every sample"] - gain["Telegraph"]) < Z * np.hypot(se["every sample"], se["Telegraph"])
    for row in figure("subsampling", source="trials"):
        assert float(row["error"]) < 0.02 + Z * float(row["error_se"])


def test_the_new_tests_meet_their_targets():
    for noise, target in (("known", 5), ("unknown", 4)):
        for row in figure("telegraph_gain", noise=noise, test="Telegraph"):
            assert float(row["gain"]) - Z * float(row["gain_se"]) > target
            assert float(row["error"]) < 0.02 + Z * float(row["error_se"])
    assert max(float(row["ratio"]) for row in figure("bank_cost", bank="Bank of telegraphs", truth="H1")) < 1.6


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_executed_parameterised_and_indexed(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert cells[0].metadata.tags == ["parameters"] and any(cell.outputs for cell in cells)
    text = re.sub(r'"image/png": ".*"', "", path.read_text(encoding="utf-8"))
    assert not re.search(r'"stderr"|/(tmp|home|root|work|Users)/|NBVAL', text)
    assert path == NOTEBOOKS[0] or path.name in NOTEBOOKS[0].read_text(encoding="utf-8")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_plain_papermill_may_give_any_list_as_text_and_the_output_stays_where_it_runs(path):
    """papermill adds a cell after the first. Its -p passes on 0.01,0.1 as text, and 0.01 as a number."""
    *_, (last, folder) = (defaults := RUNNER["defaults"](path)).items()
    assert last == "output_dir" and not folder.startswith(("..", "/"))
    for name in (name for name, value in defaults.items() if isinstance(value, list)):
        for given, meant in (("0.01,0.1", [0.01, 0.1]), (0.01, [0.01])):
            names = defaults | {name: given}
            with matplotlib.rc_context():
                exec(code_cells(path)[1], names)
            assert names[name] == names["parameters"][name] == meant


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_csv_carries_the_parameters_of_its_notebook(path):
    defaults = RUNNER["defaults"](path)
    del defaults["output_dir"]
    for name, notebook in targets().items():
        if notebook == path.stem and name.endswith(".csv"):
            carried = {key[6:]: text for key, text in figure(name[:-4])[-1].items() if key.startswith("param_")}
            assert carried.keys() == defaults.keys()
            for key, value in defaults.items():
                assert carried[key] == ("" if value is None else str(value).strip("[]").replace(", ", ","))


@pytest.fixture
def clone(tmp_path):
    """A copy whose Makefile uses the running environment, as it would an active conda one."""
    for folder in ("oscar_lib", "oscar_methods", "oscar_tool", "notebooks", "figures", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for file in ("Makefile", "conftest.py"):
        shutil.copy(ROOT / file, tmp_path)
    (tmp_path / "oscar-sprt").symlink_to(sys.prefix)
    env = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "PYTEST"))}
    env |= {"CONDA_PREFIX": str(tmp_path / "oscar-sprt"), "PYTHONPATH": str(tmp_path)}
    return lambda *command: subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300)


def test_nbval_fails_on_an_altered_formula_and_on_an_import_from_beyond_the_paper(clone, tmp_path):
    """The negative controls for nbval, and for conftest's blocking of the other packages. They share one kernel."""
    path = tmp_path / "notebooks/04_figure6.ipynb"
    notebook = nbformat.read(path, 4)
    del notebook.cells[5:]  # what follows the first table
    for code in ("from oscar_lib import Telegraph", "import oscar_tool.cli", "import h5py"):
        notebook.cells.append(nbformat.v4.new_code_cell(code))
    nbformat.write(notebook, path)
    source = tmp_path / "oscar_lib/theory/series.py"
    source.write_text(source.read_text().replace("return n * math.fsum(terms)", "return 1.01 * n * math.fsum(terms)"))
    # -rN leaves out the closing summary, in which pytest repeats each failure whole when the variable CI is set.
    options = ["-p", "scripts.quick_start", "-rN", "--color=no", "--nbval", "--nbval-current-env"]
    result = clone(sys.executable, "-m", "pytest", *options, str(path))
    assert "4 failed, 3 passed" in result.stdout and result.stdout.count("Cell outputs differ") == 1
    assert "Fisher ASN / energy ASN" in result.stdout
    for refusal in ("import of oscar_methods halted", "'oscar_tool' is not a package", "import of h5py halted"):
        assert refusal in result.stdout


def test_make_rebuilds_only_what_is_stale(clone, tmp_path):
    def stale():
        return re.findall(r"run_notebook.py (\d\d)", clone("make", "-n", "figures").stdout)

    assert len(stale()) == len(NOTEBOOKS)
    (tmp_path / "build").mkdir()
    for path in NOTEBOOKS:
        (tmp_path / "build" / f"{path.stem}.done").touch()
    assert stale() == []
    (tmp_path / "figures/fig6_fisher.pdf").unlink()
    later = (tmp_path / "build/11_explore.done").stat().st_mtime + 5
    os.utime(tmp_path / "oscar_tool/readers/text.py", (later, later))
    assert stale() == ["12", "04", "08"]
    assert not (tmp_path / ".venv").exists()


def test_make_run_with_other_parameters_and_with_bad_ones(clone, tmp_path):
    def run(params):
        return clone("make", "run", "NOTEBOOK=tiny", f"PARAMS={params}", "OUT=my results")

    def contents():
        return {path.name: path.read_bytes() for path in (tmp_path / "my results").iterdir()}

    cells = [
        nbformat.v4.new_code_cell(
            "snr_db = -30.0\nlevels = [0.02]\noutput_dir = ''", metadata={"tags": ["parameters"]}
        ),
        nbformat.v4.new_code_cell(
            "with open(f'{output_dir}/a.csv', 'w') as file:\n    print(snr_db, levels, file=file)"
        ),
        nbformat.v4.new_code_cell("assert max(levels) < 0.5, 'a level is too high'"),  # fails after it has written
    ]
    kernel = {"kernelspec": {"display_name": "", "language": "python", "name": "python3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "notebooks/tiny.ipynb")
    assert run("snr_db=-20 levels=0.01,0.1").returncode == 0
    made = contents()
    assert made["a.csv"] == b"-20 [0.01, 0.1]\n" and b"snr_db = -20" in made["tiny.ipynb"]
    for params, cause in (("snr_bd=3", "did you mean snr_db"), ("levels=0.7", "a level is too high")):
        result = run(params)
        assert result.returncode and cause in result.stderr and "Traceback" not in result.stderr
    assert contents() == made


def test_a_notebook_follows_a_changed_parameter_and_writes_each_kind_of_file(tmp_path):
    path = ROOT / "notebooks/04_figure6.ipynb"
    names = RUNNER["defaults"](path) | {"snr_db": -15, "output_dir": tmp_path}
    with matplotlib.rc_context():
        exec("\n".join(code_cells(path)[1:]).replace("plt.show()", "plt.close()"), names)
    row = next(csv.DictReader((tmp_path / "fig6_fisher.csv").read_text().splitlines()))
    assert row["param_snr_db"] == "-15" and row["rse"] != figure("fig6_fisher")[0]["rse"]
    assert (tmp_path / "fig6_fisher.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "fig6_fisher.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("params", ["order=two", "order=2.5", "levels=0.1,x", "trials=1"])
def test_a_parameter_of_the_wrong_kind_is_refused(params):
    with pytest.raises(ValueError, match="not valid"):
        RUNNER["parse_parameters"](params, {"order": 12, "levels": [0.02], "trials": 100})


def test_the_makefile_knows_every_figure():
    assert set(targets()) == set(os.listdir(ROOT / "figures"))


def test_the_docs_hold_the_claims_that_are_corrected_and_no_others():
    page = (ROOT / "docs/reproduction.md").read_text(encoding="utf-8")
    for row in figure("claims"):
        line = f"| {row['Where']} | {row['The paper']} | {row['We get']} |"
        assert (line in page) == (row["Verdict"] == "corrected")


def test_every_option_that_the_docs_name_exists():
    """The manual leaves the full list to --help."""
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    options = {option for command in commands for option in command._option_string_actions}
    named = {option for page in PAGES for option in re.findall(r"`(--[a-z-]+)", page.read_text(encoding="utf-8"))}
    assert len(named) > 20 and named - options == set()


def run_line(line):
    """A plain oscar command runs in this process, which saves its start-up; anything else in a shell."""
    words = shlex.split(line, comments=True)
    if words[:1] == ["oscar"] and not re.search(r"[|<>;&$*]", line.partition("#")[0]):
        assert cli.main(words[1:]) == 0, line
    elif words:
        subprocess.run(["sh", "-ec", line], check=True, timeout=300)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, capfd):
    """Python and sh blocks run in order; a text block right after one is its output."""
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!https://)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for language, code, shown in re.findall(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.S):
        if language == "python":
            exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
        else:
            for line in code.replace("\\\n", "").splitlines():
                run_line(line)
        assert capfd.readouterr().out.endswith(shown)


def test_every_slider_changes_the_picture():
    explorer = Explorer()
    moves = {"snr_db": -10, "true_snr_factor": 0.5, "pfa": 0.1, "pmiss": 0.1, "flip_prob": 0.01, "deadline": 0.5}
    for name, value in [*moves.items(), *(("test", test) for test in ("fisher", "telegraph", "bank", "balanced"))]:
        before = bytes(explorer.picture.value)
        explorer.controls[name].value = value
        assert bytes(explorer.picture.value) != before, name
