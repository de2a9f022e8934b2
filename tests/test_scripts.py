import runpy
import subprocess

import numpy as np
import pytest
import torch

import torchhybrid as th
from tests.support import ROOT, command, small


def script(name):
    return runpy.run_path(str(ROOT / "scripts" / name))


def test_a_network_learns_phases_through_the_feasibility_layer():
    before, after = script("learn_phases.py")["train"](steps=60, tx=8, rx=4)
    assert after > before + 0.05


def test_a_network_for_several_users_lands_between_phased_zf_and_joint():
    rates = script("learn_users.py")["train"](steps=12, tx=8, users=2)
    assert rates["phased-zf"] < rates["untrained"] < rates["network"] < rates["joint"]


def test_the_short_own_method_climbs():
    scenario, ascent = small(), script("own_method.py")["ascent"]
    curve = th.solve(scenario, th.Hardware(2), ascent, steps=10, history=True).history["method/rate"]
    assert curve[-1].mean() > 1.05 * curve[0].mean()
    assert len((ROOT / "scripts/own_method.py").read_text().splitlines()) < 30


def test_the_wmmse_peer_and_ours_agree():
    scenario = th.channels.draw_scenario(6, tx=16, rx=1, users=3, max_interference=None)
    precoders = np.array([script("peers.py")["wmmse"](users[:, 0]) for users in scenario.channel.numpy()])
    theirs = th.ops.rate(scenario.channel, precoders, np.ones((3, 1, 1)), multiuser=True)
    torch.testing.assert_close(th.solve(scenario, th.Hardware(1), "wmmse").rate, theirs, rtol=1e-3, atol=0)


def test_the_beam_pattern_script(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["beam_pattern.py", str(tmp_path / "beams.png")])
    script("beam_pattern.py")["pyplot"].close("all")
    assert (tmp_path / "beams.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("fit", ["pe_altmin", "mo_altmin"])
def test_our_baselines_are_as_good_as_the_benchmarks_peers(fit):
    peers, channel = script("peers.py"), th.channels.draw_channel(12, rx=8, tx=24)
    ends = [peers["design"](peers[fit], sample.numpy(), 2, np.random.default_rng(0)) for sample in channel]
    theirs = th.ops.rate(channel, *(torch.from_numpy(np.array(end)) for end in zip(*ends, strict=True)))
    ours = th.solve(th.Scenario(channel), th.Hardware(2), fit.replace("_", "-")).rate
    assert theirs.mean() * 0.998 < ours.mean() < theirs.mean() * 1.03


def test_the_lower_bounds_admit_numpy_1_and_all_have_a_version():
    assert {"numpy==1.26.1", "torch==2.6"} <= set(script("lower_bounds.py")["lowest"]())


def test_the_tests_collect_without_sigkill():
    files = "'tests/sweeps/test_sweep.py', 'tests/learning/test_training.py'"
    code = f"import signal, pytest; vars(signal).pop('SIGKILL', 0); exit(pytest.main(['--co', '-n0', {files}]))"
    subprocess.run(command("-c", code), cwd=ROOT, check=True, capture_output=True)
