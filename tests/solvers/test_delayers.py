"""True-time delayers, judged by NumPy from the phases and the delays."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchhybrid as th
from tests.support import cell, gaussian, quick, small, task_of
from torchhybrid.analog.network import Delayed
from torchhybrid.channels import Band, Geometric, NearField
from torchhybrid.solvers.base import Ends
from torchhybrid.solvers.uplink.ascent import first_guess
from torchhybrid.solvers.uplink.blend import Blend
from torchhybrid.solvers.uplink.layout import Uplink
from torchhybrid.solvers.uplink.objective import evaluate_uplink, packed_gradient

BAND = Band(4, carrier=1e11, bandwidth=3e10)
ONE = th.Hardware(1, delayers=4, max_delay=1.6e-10)


def users(samples=2, **settings):
    return cell(samples, **{"users": 2, "rx": 1, "tx": 32, "band": BAND, "model": NearField(nearest=0.2)} | settings)


def assert_sound(design, scenario, hardware):
    analog, delays = design.precoder.analog.numpy(force=True), design.precoder.delays.numpy(force=True)
    assert delays.dtype == np.float64
    assert 0 <= delays.min() <= delays.max() <= hardware.max_delay
    stage = np.zeros((len(analog), scenario.subcarriers, *analog.shape[1:]), complex)
    for chain in range(analog.shape[-1]):
        wired = analog[0, :, chain].nonzero()[0]
        for place, antenna in enumerate(wired):
            delay = delays[:, place * hardware.delayers // len(wired), chain, None]
            stage[:, :, antenna, chain] = analog[:, antenna, chain, None] * np.exp(
                -2j * np.pi * BAND.frequencies.numpy() * delay
            )
    np.testing.assert_allclose(
        design.precoder.matrix.detach(), stage @ design.precoder.baseband.numpy(force=True), atol=1e-5
    )
    verdict = th.evaluate(design, scenario, hardware)
    assert verdict.feasible.all(), verdict.explain()
    torch.testing.assert_close(verdict.rate, design.rate, rtol=1e-4, atol=0)
    assert (design.rate <= design.bound * (1 + 1e-5)).all()


CASES = {
    "users": (users, ONE),
    "single precision": (lambda: users(dtype=torch.complex64), ONE),
    "link on a planar array": (lambda: small(2, tx=(8, 3), rx=2, band=BAND), replace(ONE, streams=2, rx_chains=2)),
    "uneven subarrays": (lambda: users(tx=27), replace(ONE, connectivity="subarray")),
    "few bits": (lambda: users(tx=16), replace(ONE, phase_bits=2)),
    "robust": (lambda: users().replace(to_primary_error=0.1), ONE),
    "max-min": (lambda: users().replace(objective="max-min", max_antenna_power=0.04), ONE),
    "two primaries": (lambda: users(max_interference=[0.3, 0.1]), ONE),
}


@pytest.mark.parametrize("case", CASES)
def test_delayers_combine_and_never_lose(case):
    scenario, hardware = CASES[case][0](), CASES[case][1]
    design, without = (
        quick(scenario, h, "joint") for h in (hardware, replace(hardware, delayers=None, max_delay=None))
    )
    assert_sound(design, scenario, hardware)
    assert (design.objective >= without.objective * (1 - 1e-6)).all()


@pytest.mark.parametrize("method", ["joint", "delay-phase"])
def test_a_delayer_on_each_antenna_undoes_the_squint_of_one_path(method):
    scenario = small(3, tx=16, rx=1, band=BAND, model=Geometric(1), max_interference=None)
    design = th.solve(scenario, th.Hardware(1, delayers=16, max_delay=1e-10), method)
    torch.testing.assert_close(design.rate, design.bound, rtol=1e-3, atol=0)
    gains = th.plots.plot_band_gain(design.precoder.matrix[0], scenario.channel[0], scenario.frequencies).lines[0]
    np.testing.assert_allclose(gains.get_ydata(), 0, atol=0.05)


def test_without_delayers_the_baseline_steers_at_the_carrier():
    scenario = small(3, tx=16, rx=1, model=Geometric(1), max_interference=None)
    design = th.solve(scenario, th.Hardware(1), "delay-phase")
    torch.testing.assert_close(design.rate, design.bound)


def test_joint_is_above_the_baseline_that_knows_the_places():
    scenario = users(4)
    ours, theirs = (th.solve(scenario, ONE, method) for method in ("joint", "delay-phase"))
    assert_sound(theirs, scenario, ONE)
    assert ours.rate.mean() > theirs.rate.mean()


@pytest.mark.parametrize("effort", [{"iterations": 1}, {}], ids=["one trial", "trials in rounds"])
def test_a_design_with_delays_is_a_start(effort):
    scenario = users().replace(objective="max-min")
    start = th.solve(scenario, ONE, "delay-phase")
    design = th.solve(scenario, ONE, start=start, **effort)
    assert_sound(design, scenario, ONE)
    assert (design.objective >= start.objective * (1 - 1e-6)).all()


def test_own_delays_are_completed_checked_and_stored(tmp_path):
    scenario = users()
    ours = th.solve(scenario, ONE, "delay-phase")
    analog, delays = ours.precoder.analog, ours.precoder.delays
    own = th.solve(scenario, ONE, lambda *_: th.Beamformer(analog, delays=delays))
    torch.testing.assert_close(own.rate, ours.rate, rtol=1e-3, atol=0)
    late = th.complete(scenario, ONE, th.Beamformer(analog, delays=delays + torch.tensor([0, 2e-10])[:, None, None]))
    assert late.feasible.tolist() == [True, False]
    assert "outside the range" in th.evaluate(late, scenario, ONE).explain()
    for name in ("d.npz", "d.mat"):
        ours.save(tmp_path / name)
        torch.testing.assert_close(th.Design.load(tmp_path / name).precoder.matrix, ours.precoder.matrix)
    watts = [ours.rate / th.energy_efficiency(ours, th.PowerModel(delayer=each)) for each in (0.0, 0.5)]
    assert (watts[1] - watts[0]).tolist() == pytest.approx([4, 4])


def test_the_layer_has_a_gradient_in_the_delays():
    scenario = users(1, tx=8, max_interference=None)
    phases, layer = th.solve(scenario, ONE, "delay-phase").precoder.analog, th.learning.FeasibilityLayer(ONE)
    picoseconds = torch.linspace(70, 90, 8, dtype=torch.float64).reshape(4, 2).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda ps: layer(scenario, phases, delays=ps * 1e-12).rate,
        [picoseconds],
        eps=1e-3,
        rtol=0.02,
        atol=1e-3,
        fast_mode=True,
    )


def test_the_commands_take_delayers(cli):
    scenario = users(max_interference=None, snr_db=0)
    np.savez("h.npz", H_ss=scenario.channel.numpy(), f=scenario.frequencies.numpy())
    flags = "--axes", "batch user subcarrier rx tx", "--max-delay", "160ps"
    assert cli("solve", "h.npz", *flags, "--delayers", 4, "--frequencies", "f", "--preset", "fast")[0] == 0
    design = th.Design.load("h_design.npz")
    assert_sound(design, scenario, ONE)
    np.savez("mine.npz", F_RF=design.precoder.analog.numpy(), delays=design.precoder.delays.numpy())
    code, printed = cli(
        "evaluate", "h.npz", "mine.npz", *flags, "--carrier", "100GHz", "--bandwidth", "30GHz", "-o", "o.npz"
    )
    assert code == 0, printed
    torch.testing.assert_close(th.Design.load("o.npz").rate, design.rate, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: th.solve(s.replace(frequencies=None), ONE), "frequencies"),
        (lambda s: s.replace(frequencies=s.frequencies[[1, 0, 2, 3]]), "ris|order|sort"),
        (lambda s: s.replace(frequencies=s.frequencies / 1e9), "gigahertz"),
        (lambda s: s.replace(frequencies=s.frequencies - 1e11), "offsets"),
        (lambda s: th.Hardware(1, delayers=2, max_delay=2.5), "nanoseconds"),
        (lambda s: th.solve(s, replace(ONE, delayers=17, connectivity="subarray")), "only 16 antennas"),
        (lambda s: th.solve(s, ONE, "phased-zf"), "delayers"),
        (lambda s: th.solve(s.replace(extras=None), ONE, "delay-phase"), "antenna_delays"),
        (
            lambda s: th.solve(
                s.replace(extras={"antenna_delays": torch.zeros(*s.batch_shape, 3, 1)}), ONE, "delay-phase"
            ),
            r"has \[3, 1\]",
        ),
    ],
)
def test_bad_input_is_refused_with_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(users())


@pytest.mark.parametrize("wiring", ["full", "subarray"])
def test_the_ascents_gradient_in_the_delays_is_autograds(wiring):
    scenario = cell(2, band=Band(3, carrier=100e9, bandwidth=20e9))
    task = task_of(scenario, th.Hardware(1, connectivity=wiring, delayers=2, max_delay=1e-10))
    uplink = Uplink.of(task.problem, task.tx, task.rx, 1, torch.complex128)
    analog = Ends(
        Delayed(gaussian(2, 12, 3), 1e-10 * gaussian(2, 2, 3).real.sigmoid(), task.tx.delayers), gaussian(6, 2, 1)
    )
    variables, blend = first_guess(uplink, analog, Blend.of(task.optimum.multipliers))
    at = evaluate_uplink(uplink, variables.requires_grad_(), blend.weights)
    (expected,) = torch.autograd.grad(at.rate.value.sum(), variables)
    assert expected[..., -6:].abs().min() > 0
    torch.testing.assert_close(-2 * packed_gradient(uplink, at), expected)


def test_a_starts_delays_do_not_reach_its_neighbour():
    frequencies = torch.linspace(85e9, 115e9, 8, dtype=torch.float64)
    sines = torch.tensor([0.8, -0.7])[:, None, None, None]
    channel = torch.exp(1j * torch.pi * (frequencies / 100e9)[:, None, None] * torch.arange(32) * sines)
    scenario = th.Scenario(channel, wideband=True, frequencies=frequencies)
    hardware = th.Hardware(1, delayers=8, max_delay=3e-10)
    good = th.solve(scenario, hardware)
    mixed = th.Beamformer(good.precoder.analog, delays=good.precoder.delays * torch.tensor([0, 1])[:, None, None])
    again = th.solve(scenario, hardware, start=th.complete(scenario, hardware, mixed))
    torch.testing.assert_close(again.rate, good.rate, rtol=0.01, atol=0)
