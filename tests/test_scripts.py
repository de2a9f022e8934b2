import re
import runpy
import subprocess

import numpy as np
import pytest
import torch

import torchhybrid as th
from tests.support import ROOT, command
from torchhybrid.solvers.base import FEATURES
from torchhybrid.solvers.registry import METHODS, supporters


def script(name):
    return runpy.run_path(str(ROOT / "scripts" / name))


def test_a_network_learns_phases_through_the_feasibility_layer():
    before, after = script("learn_phases.py")["train"](steps=60, tx=8, rx=4)
    assert after > before + 0.05


def test_the_denoiser_beats_the_raw_estimate():
    raw, denoised = script("learn_denoiser.py")["train"](steps=30, tx=16, rx=4)
    assert denoised > 1.03 * raw


def test_the_readme_script_is_the_one_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design = script("first_design.py")["design"]
    assert design.rate.mean() > 0.95 * design.bound.mean()
    assert list(tmp_path.rglob("events.out.tfevents.*"))
    assert (ROOT / "scripts/first_design.py").read_text() in (ROOT / "README.md").read_text()


def test_the_beam_pattern_script(tmp_path):
    subprocess.run(command(ROOT / "scripts/beam_pattern.py", tmp_path / "beams.png"), check=True)
    assert (tmp_path / "beams.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("fit", ["pe_altmin", "mo_altmin"])
def test_our_baselines_are_as_good_as_the_benchmarks_peers(fit):
    peers, channel = script("peers.py"), th.channels.draw_channel(12, rx=8, tx=24)
    ends = [peers["design"](peers[fit], sample.numpy(), 2, np.random.default_rng(0)) for sample in channel]
    theirs = th.ops.rate(channel, *(torch.from_numpy(np.array(end)) for end in zip(*ends, strict=True)))
    ours = th.solve(th.Scenario(channel), th.Hardware(2), fit.replace("_", "-")).rate
    assert theirs.mean() * 0.998 < ours.mean() < theirs.mean() * 1.03


def test_the_support_table_in_the_docs_is_true():
    rows = re.findall(r'^\| `"([\w-]+)"` \|((?: (?:yes|no|n/a) \|)+)$', (ROOT / "docs/hardware.md").read_text(), re.M)
    assert [name for name, _ in rows] == list(METHODS)
    for name, cells in rows:
        stated = [cell != "no" for cell in cells.replace("|", " ").split()]
        assert stated == [True, True, *(name in supporters(feature) for feature in FEATURES)], name
