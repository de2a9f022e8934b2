"""Several transmitters, each with its own budget and network."""

import numpy as np
import pytest
import torch

import torchhybrid as th
from tests.support import cell, gaussian, quick
from torchhybrid.channels import Area, Band, estimate_scenario

SIZES, POWERS = [4, 5, 3], [0.5, 0.2, 0.3]
SERVING = torch.tensor([[1, 0, 0], [1, 1, 0], [0, 1, 1]])


def cells(samples=2, serving=SERVING, **settings):
    return cell(samples, **settings).replace(transmitters=SIZES, max_power=POWERS, serving=serving)


def assert_keeps_the_rules(design, scenario):
    blocks = design.precoder.matrix.split(SIZES, -2)
    for index, (block, power) in enumerate(zip(blocks, POWERS, strict=True)):
        assert (block.abs().square().sum((-2, -1)) <= power * (1 + 1e-4)).all()
        assert not block.unflatten(-1, (3, -1))[..., SERVING[:, index] == 0, :].any()
    torch.testing.assert_close(th.evaluate(design, scenario).rate, design.rate, rtol=1e-4, atol=1e-6)
    assert (design.rate <= design.bound).all()
    assert (design.rate > 0).all()


@pytest.mark.parametrize(
    "hardware",
    [
        th.Hardware(1, 2),
        th.Hardware(1),
        th.Hardware(2, 2, connectivity="subarray", phase_bits=2),
        th.Hardware(1, 2, connectivity="dynamic"),
        th.Hardware(1, 2, element="switch"),
        th.Hardware(1, 2, delayers=2, max_delay=1e-10),
        th.Hardware(1, 2, connectivity=(torch.arange(24).view(12, 2) % 3 > 0, "digital")),
    ],
)
def test_joint_keeps_them_on_all_hardware(hardware, dtype):
    scenario = cells(band=Band(2, carrier=1e11, bandwidth=1e10), dtype=dtype)
    design = quick(scenario, hardware, "joint")
    assert_keeps_the_rules(design, scenario)
    assert th.evaluate(design, scenario, hardware).feasible.all()
    assert design.precoder.analog.shape[-1] == 3 * (hardware.tx_chains if hardware.tx_chains > 1 else 3)


@pytest.mark.parametrize("method", ["digital", "wmmse", "local-rzf"])
def test_digital_methods_keep_them_on_estimated_links(method):
    scenario = estimate_scenario(cells(), 0.1, outage=0.1)
    design = th.solve(scenario, th.Hardware(2), method)
    assert_keeps_the_rules(design, scenario)
    assert th.evaluate(design, scenario).feasible.all()


@pytest.mark.parametrize("fields", [{"objective": "max-min"}, {"objective": "min-power", "min_rates": 0.3}])
@pytest.mark.parametrize("serving", [None, SERVING])
def test_digital_reaches_the_cone_program(fields, serving):
    scenario = cells(rx=1, serving=serving).replace(**fields)
    ours, exact = (th.solve(scenario, th.Hardware(1), method).objective for method in ("digital", "cvxpy"))
    torch.testing.assert_close(ours, exact, rtol=3e-3, atol=0)


def test_wmmse_is_a_strong_baseline_and_cooperation_pays():
    def rate(serving, method="digital"):
        return float(th.solve(cells(8, serving, rx=1), th.Hardware(1), method).rate.mean())

    assert rate(torch.eye(3)) < rate(SERVING | torch.eye(3, dtype=torch.long)) < rate(None)
    for serving in (None, SERVING):
        assert rate(serving, "local-rzf") < rate(serving, "wmmse") == pytest.approx(rate(serving), rel=0.03)


def test_one_user_gets_each_transmitters_matched_filter():
    channel = gaussian(2, 1, 12)
    snr = (
        sum(power**0.5 * part.norm(dim=(1, 2)) for part, power in zip(channel.split(SIZES, -1), POWERS, strict=True))
        ** 2
    )
    scenario = th.Scenario(channel, transmitters=SIZES, max_power=POWERS)
    for method in ("digital", "cvxpy", "wmmse", "local-rzf"):
        design = th.solve(scenario, th.Hardware(1), method)
        torch.testing.assert_close(design.rate, (1 + snr).log2(), rtol=1e-3, atol=0)
    torch.testing.assert_close(th.evaluate(design, scenario).transmitter_power, torch.tensor([POWERS] * 2).double())
    watts = design.rate / th.energy_efficiency(design, th.PowerModel(1, 0, 0, 0, fixed=10))
    torch.testing.assert_close(watts, torch.full_like(watts, 31))


def test_one_transmitter_is_the_plain_scenario():
    one = cell().replace(transmitters=[12], max_power=[1.0], serving=torch.ones(3, 1))
    assert torch.equal(*(th.solve(scenario, th.Hardware(1)).precoder.matrix for scenario in (cell(), one)))


def test_the_layer_keeps_them_and_evaluate_judges_them():
    scenario, hardware, phases = cells(rx=1), th.Hardware(1, 2), gaussian(12, 6).requires_grad_()
    design = th.learning.FeasibilityLayer(hardware)(scenario, phases)
    design.rate.sum().backward()
    assert phases.grad.norm() > 0
    assert_keeps_the_rules(design.detach(), scenario)
    pooled = th.solve(cell(2, rx=1), hardware, "digital")
    assert {"serving", "power"} <= th.evaluate(pooled, scenario).violations.keys()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"transmitters": [4, 4]}, "8 antennas in all"),
        ({"transmitters": 3}, "lists each one's antennas"),
        ({"max_power": [1, 2]}, "2 values for 3 transmitter"),
        ({"serving": SERVING * torch.tensor([[1], [0], [1]])}, "user 1 with no transmitter"),
        ({"serving": SERVING[:2]}, "must be a mask"),
    ],
)
def test_bad_input_names_its_cause(fields, words):
    with pytest.raises(ValueError, match=words):
        cells().replace(**fields)


def test_a_method_that_cannot_says_so():
    with pytest.raises(ValueError, match="cannot handle serving"):
        th.solve(cells(), th.Hardware(1), "zf")


def test_an_area_has_its_path_loss_and_users_take_their_strongest():
    flat = Area(side=0, height=100, reference=10, exponent=2, shadowing_db=0)
    drawn = cell(500, tx=4, transmitters=3, area=flat, serving=1, path_loss_db=[0, 10, 20])
    gains = drawn.channel.abs().square().unflatten(-1, (3, 4)).mean((2, 4))
    torch.testing.assert_close(gains.mean((0, 2)), torch.tensor([1e-2, 1e-3, 1e-4]).double(), rtol=0.1, atol=0)
    assert torch.equal(drawn.serving, gains == gains.amax(-1, keepdim=True))


def test_a_files_transmitter_axis_is_kept(cli):
    stored = gaussian(2, 3, 1, 2, 4, 1, 1).numpy()  # as Sionna gives it
    np.save("h.npy", stored)
    np.testing.assert_array_equal(th.load_channels(stored, axes="sionna_cells"), stored.reshape(2, 3, 1, 1, 8))
    assert cli("solve", "h.npy", "--axes", "sionna_cells", "--method", "digital", "-o", "d.npz")[0] == 0
    powers = th.Design.load("d.npz").precoder.matrix.abs().square().unflatten(-2, (2, 4)).sum((-2, -1))
    torch.testing.assert_close(powers, torch.ones_like(powers), rtol=0.02, atol=0)
