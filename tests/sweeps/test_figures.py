"""What a paper needs of a sweep: metrics, designs, figures and tables."""

import itertools
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchhybrid as th
from tests.support import cell, quick, small
from torchhybrid.solvers.registry import METHODS
from torchhybrid.sweeps.config.keys import Method
from torchhybrid.sweeps.report.latex import latex
from torchhybrid.sweeps.report.styles import styles
from torchhybrid.sweeps.report.writing import plain_console, report


def peak(design, scenario):
    return design.precoder.matrix.abs().amax((-2, -1))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    sizes = {"tx": 8, "rx": 1, "streams": 1, "primary_rx": 2, "primary_streams": 1, "samples": 5, "chunk_size": 3}
    methods = [
        {"name": "joint", "label": r"$\alpha_1$ & 5%", "options": {"iterations": 10, "warm_iterations": 8}},
        {"name": "phased-zf", "connectivity": "subarray", "label": "US$ 5"},
    ]
    ran = th.sweep(
        sizes,
        output=tmp_path_factory.mktemp("runs"),
        sweep={"max_power": "20:10:40 dBm", "users": [2, 3]},
        methods=methods,
        metrics=["ber", "primary_loss", peak],
        qam=4,
        designs=True,
        device="cpu",
        quiet=True,
    )
    return th.load_results(ran.folder)


def panel(results, *args, **choices):
    return results.plot(Figure().subplots(), *args, **choices)


def test_metrics_user_rates_and_designs_are_those_of_the_design(results):
    design, scenario = results.design(2, "US$ 5"), results.scenario(2)
    real = th.evaluate(design, scenario, th.Hardware(1, connectivity="subarray"))
    assert real.feasible.all()
    expected = {
        "ber": th.bit_error_rate(design, scenario, 4),
        "primary_loss": real.primary_rate_alone - real.primary_rate,
    }
    for name, values in (expected | {"peak": peak(design, scenario)}).items():
        np.testing.assert_allclose(results.metrics[name][2, 1], values)
        assert results.summary()[5][name] == pytest.approx(float(values.mean()))
    np.testing.assert_allclose(results.user_rates[2, 1, :, :2], real.user_rates)
    assert np.isnan(results.user_rates[2, 1, :, 2]).all()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"metrics": [lambda design, scenario: design.rate.mean()]}, "for each of the 2 samples"),
        ({"metrics": ["bre"]}, "Did you mean 'ber'"),
        ({"metrics": ["mine.py:rate"]}, "taken"),
        ({"plot": "primary_loss", "primaries": 0}, "primary's own link"),
    ],
)
def test_a_bad_metric_is_refused(keys, cause, cli):
    with pytest.raises(ValueError, match=cause):
        th.sweep(tx=4, rx=1, streams=1, samples=2, methods=["omp"], **keys)


def test_a_second_key_as_lines_in_dbm(results):
    axes = panel(results, lines="users", bands=False)
    assert axes.get_xlabel() == "Power budget (dBm)"
    assert axes.lines[1].get_xdata().tolist() == [20, 30, 40]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), results.rate[1::2, 0].mean(-1))
    assert len({(line.get_marker(), line.get_linestyle()) for line in axes.lines}) == 4
    assert not axes.collections
    assert [text.get_text() for text in axes.get_legend().texts][:2] == [r"$\alpha_1$ & 5%", r"US\$ 5"]


def test_a_cdf_pools_the_users_that_there_are(results):
    line = panel(results, "user_rates", kind="cdf", at={"max_power": "30 dBm", "users": 2}).lines[0]
    np.testing.assert_array_equal(line.get_xdata()[1:], np.sort(results.user_rates[2, 0, :, :2], None))
    assert line.get_ydata()[[0, 5, -1]].tolist() == [0, 0.5, 1]


def test_any_stored_quantity(results):
    for name, values in [("seconds", results.seconds), ("interference", results.interference.mean(-1))]:
        np.testing.assert_allclose(panel(results, name, at={"max_power": 1}).lines[1].get_ydata(), values[2:4, 1])
    assert panel(results, "ber").get_yscale() == "log"


def test_convergence_ends_on_each_methods_rate(results):
    for method, line in enumerate(panel(results, kind="convergence").lines):
        assert line.get_ydata()[-1] == pytest.approx(results.rate[0, method, :3].mean())


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        *itertools.product(["joint", "admm-frobenius"], ["link", "one bit", "users"]),
        ("admm", "link"),
        ("pe-altmin", "link"),
    ],
)
def test_no_iterate_achieves_what_the_hardware_cannot(method, setting):
    scenario = cell(8, snr_db=10) if setting == "users" else small(8, snr_db=10)
    hardware = th.Hardware(1 if setting == "users" else 2, phase_bits=1 if setting == "one bit" else None)
    design = quick(scenario, hardware, method, history="achieved")
    curve = torch.cat([curve for name, curve in design.history.items() if name.endswith("/achieved")]).mean(1)
    assert curve.nan_to_num(0).max() < 1.005 * th.solve(scenario, hardware).rate.mean()
    assert setting != "link" or curve[-2] > 0.9 * design.rate.mean()


def test_the_table_keeps_labels_text(results):
    table = results.table(at={"users": 3})
    assert rf"$\alpha_1$ \& 5\% & ${results.rate[1, 0].mean():.2f} \pm " in table
    assert r"Power budget (dBm) & 20 & 30 & 40 \\" in table
    assert r"\pm" not in results.table("ber", bands=False)
    assert latex(r"$\input{x}$ β_1") == r"\$\textbackslash{}input\{x\}\$ $\beta$\_1"


def test_the_users_style_is_honoured(results):
    style = {"figure.figsize": (3.5, 5), "lines.linewidth": 3, "axes.prop_cycle": matplotlib.cycler(color=["r", "b"])}
    with matplotlib.rc_context(style):
        figure = results.figure(at={"users": 2})
    assert figure.get_size_inches().tolist() == [3.5, 5]
    assert [(line.get_color(), line.get_linewidth()) for line in figure.axes[0].lines] == [("r", 3), ("b", 3)]


def test_no_two_methods_look_alike():
    variants = [Method(name="joint", options={"iterations": count}) for count in range(8)]
    for methods in ([Method(name=name) for name in METHODS], [*variants, Method(name="joint", preset="fast")]):
        looks = styles(methods)
        assert len({look["marker"] for look in looks}) == len(methods)
        assert len({look["color"] for look in looks}) == min(len(methods), 13)


def test_the_command_draws_each_kind(results, cli):
    at = "--at", "users=2", "--at", "max_power=30dBm"
    for words in (["--kind", "cdf", *at], ["--kind", "convergence", *at, "--style", "grayscale"], ["--lines", "users"]):
        assert cli("plot", results.folder, "--size", "3.5,3", *words)[0] == 0
        assert b"/MediaBox [ 0 0 252 216 ]" in Path("figure.pdf").read_bytes()
    assert cli("plot", results.folder, "-o", "t.tex", "--metric", "peak")[0] == 0
    assert Path("t.tex").read_text() == results.table("peak")
    assert "it has 2, 3" in cli("plot", results.folder, "--at", "users=4")[1]


def test_a_beam_pattern_on_polar_axes():
    beam = th.channels.array_response(16, torch.tensor([0.5]))
    line = th.plots.plot_beam_pattern(beam, axes=Figure().add_subplot(projection="polar")).lines[0]
    assert float(line.get_xdata()[np.argmax(np.asarray(line.get_ydata()))]) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("budgets", "choices"),
    [
        ([0.15, 7.5], {}),
        ([2e-13, 8e-12], {}),
        ([0.001, 100.0], {}),
        ([1.0], {"kind": "cdf", "metrics": ["ber"]}),
        ([1.0], {"kind": "convergence"}),
    ],
)
def test_the_labels_of_a_logarithmic_axis_stand_apart(budgets, choices):
    sizes = {"tx": 8, "rx": 2, "streams": 1, "primary_rx": 2, "samples": 4, "device": "cpu", "metrics": ["ber"]}
    methods = ["zf", {"name": "admm", "options": {"iterations": 3}}]
    results = th.sweep(sizes, methods=methods, sweep={"max_interference": budgets}, quiet=True)
    figure = results.figure(**choices, size=(3.5, 3))
    figure.draw_without_rendering()
    (axes,) = figure.axes
    low, high = axes.get_xlim()
    shown = [text for text in axes.get_xticklabels(which="both") if text.get_text()]
    boxes = [text.get_window_extent() for text in shown if low <= text.get_position()[0] <= high]
    assert axes.get_xscale() == "log"
    assert len(boxes) >= 2
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


@pytest.fixture(scope="module")
def frugal(tmp_path_factory):
    sizes = {"tx": 6, "rx": 1, "users": 2, "streams": 1, "primaries": 0, "samples": 3, "snr_db": 10, "device": "cpu"}
    methods = [{"name": "digital", "label": "ΑΒο ≤ $β ≥ x²$ µW ± 5°"}]
    asked = {"objective": "min-power", "sweep": {"min_rates": [1, 2, 30]}, "output": tmp_path_factory.mktemp("runs")}
    return th.sweep(sizes | asked, methods=methods, quiet=True)


def test_a_mean_of_infeasible_designs_is_no_result(frugal, capsys):
    axes = panel(frugal, "objective")
    assert np.isnan(axes.lines[0].get_ydata()).tolist() == [False, False, True]
    assert axes.get_legend().texts[0].get_text().endswith("(up to 100% infeasible)")
    assert panel(frugal, "infeasible").lines[0].get_ydata().tolist() == [0, 0, 1]
    assert r"& infeasible \\" in frugal.table()
    report(frugal, plain_console())
    printed = capsys.readouterr().out
    assert f"({frugal.rate[2].mean():.3f})" in printed
    assert "converged" in printed


def test_the_radiated_power_is_the_mean_in_dbm(frugal):
    expected = 10 * np.log10(-1e3 * frugal.objective[:2, 0].mean(-1))
    np.testing.assert_allclose(panel(th.load_results(frugal.folder), "radiated_dbm").lines[0].get_ydata()[:2], expected)
    np.testing.assert_allclose(frugal.radiated_dbm, 10 * np.log10(-1e3 * frugal.objective))


def test_the_objectives_curve_holds_only_what_is_achieved(frugal):
    curve = panel(frugal, "objective", kind="convergence").lines[0].get_ydata()
    assert curve[-1] == pytest.approx(frugal.objective[0].mean())
    assert np.nanmax(curve) == pytest.approx(curve[-1], rel=1e-3)
    assert np.isfinite(curve).sum() > 3


def test_bands_stay_in_range_and_labels_on_the_page(results):
    for metric, most in [("ber", 1), ("interference", np.inf), ("share_of_bound", 1)]:
        heights = np.concatenate([band.get_paths()[0].vertices[:, 1] for band in panel(results, metric).collections])
        assert 0 <= heights.min() <= heights.max() <= most
    figure = results.figure(["violations"], at={"users": 2}, size=(3.5, 2.4))
    figure.draw_without_rendering()
    box = figure.axes[0].yaxis.label.get_window_extent()
    assert 0 <= box.y0 < box.y1 <= figure.bbox.height


def test_a_table_holds_only_what_latex_knows(frugal, tmp_path):
    table = frugal.table()
    assert table.isascii()
    assert r"$\mathrm{A}$$\mathrm{B}$$\mathrm{o}$ $\leq$ $\beta  \geq  x{}^{2} $ $\mu$W" in table
    with pytest.warns(UserWarning, match="cannot set"):
        latex("波束")
    if program := shutil.which("pdflatex"):
        (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}")
        subprocess.run([program, "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
