"""Each script in its quick mode, so that the long runs can always be made again."""

import runpy
import sys
from pathlib import Path

import common
import numpy as np
import pytest
import torch
from make_references import balanced_subset
from problems import PROBLEMS

import gp_inverse as gi

SCRIPTS = Path(__file__).parent.parent / "scripts"


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Runs one in this process, which saves importing torch, and returns what it printed."""

    def run(name, *arguments):
        quick = ["--quick", "--out", tmp_path, "--threads", torch.get_num_threads()]
        monkeypatch.setattr(sys, "argv", [name, *map(str, [*arguments, *quick])])
        __import__(name).main()
        return capsys.readouterr().out

    return run


def test_the_paper_from_references_to_figures(script, tmp_path):
    assert "effective_sample_size" in script("make_references")
    for example in ("gaussian", "diffusion", "lung"):
        assert script("paper_experiments", example).count("out of budget") >= 4
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("runs/*.npz")}
    script("paper_experiments", "lung")
    assert stored == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("runs/*.npz")}
    assert script("paper_figures").count("| CFBGP | 0 | 8 |") == 2
    assert len(list(tmp_path.rglob("figures/*.png"))) == 11


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("benchmark_calls", "1 of 1 converged"),
        ("benchmark_async", "| batch | 0 |"),
        ("benchmark_scaling", "MB after each quarter"),
        ("benchmark_speed", "residual GP: 0"),
        ("benchmark_coverage", "| 90% |"),
    ],
)
def test_a_benchmark_prints_its_table_and_resumes(name, expected, script):
    printed = script(name)
    assert expected in printed
    if name != "benchmark_speed":  # It keeps its times, but counts synchronisations afresh.
        assert script(name) == printed


def test_train_tells_converged_from_out_of_budget(monkeypatch, capsys):
    for budget, code in ((40, 0), (20, 3)):
        monkeypatch.setattr(sys, "argv", ["train", "gaussian", "--max-calls", str(budget)])
        with pytest.raises(SystemExit) as ended:
            runpy.run_path(SCRIPTS / "train.py", run_name="__main__")
        assert ended.value.code == code
    assert "NOT converged after 20" in capsys.readouterr().out


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_benchmark_model_is_the_same_in_a_batch(name):
    benchmark = PROBLEMS[name](np.random.default_rng(0))
    x = gi.ActiveLearner(benchmark.problem(), seed=0).ask(5).numpy()
    np.testing.assert_allclose(benchmark.model(x), [benchmark.model(row) for row in x], 1e-9)


def test_a_balanced_subset_has_the_marginals_of_the_whole():
    draws = np.random.default_rng(0).standard_normal((10_000, 5))
    subset = draws[balanced_subset(draws, 500)]
    assert gi.cs_divergence(subset, draws) < gi.cs_divergence(draws[:500], draws) / 2


def test_half_a_record_is_dropped(tmp_path):
    (log := tmp_path / "log").write_text('{"a": 1}\n{"a"')
    common.append_record(log, {"a": 2})
    assert common.read_records(log) == [{"a": 1}, {"a": 2}]
