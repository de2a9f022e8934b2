"""Links that are only estimated: the outage against Monte Carlo and closed forms, and the designs that keep it."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchhybrid as th
from tests.support import cell, gaussian, small
from torchhybrid.channels import Band, estimate_scenario
from torchhybrid.ops.outage import Leak, quantile_form, spread


def covariance(*batch, tx=12, size=0.01, seed=1):
    root = gaussian(*batch, 4, tx, seed=seed)
    return size * (root.mH @ root / 4 + 0.1 * torch.eye(tx))


def uncertain(scenario, outage=0.05):
    band = (1,) * scenario.wideband
    own = covariance(len(scenario), *(scenario.users,) * scenario.multiuser, *band, seed=2)
    return scenario.replace(
        channel_covariance=own, to_primary_covariance=covariance(len(scenario), *band), outage=outage
    )


def drawn_outage(known, design, draws=40_000):
    errors = (
        gaussian(draws, 1, *known.to_primary.shape[1:], seed=7) @ torch.linalg.cholesky(known.to_primary_covariance).mH
    )
    leaked = ((known.to_primary + errors) @ design.precoder.matrix).abs().square().sum((-2, -1))
    return (leaked > known.max_interference).double().mean(0)


@pytest.mark.parametrize(("rows", "known"), [(1, 0.0), (1, 3.0), (4, 0.5), (2, 400.0)])
@pytest.mark.parametrize("outage", [1e-6, 0.01, 0.5])
def test_one_stream_is_a_noncentral_chi_square(rows, known, outage):
    heard = torch.zeros(rows, 1, dtype=torch.complex128)
    heard[0] = known**0.5
    leak = Leak(heard, torch.full((1, 1), 0.7 + 0j, dtype=torch.complex128), torch.tensor(float(rows)))
    level = 0.35 * stats.ncx2.isf(outage, 2 * rows, known / 0.35)
    assert float(leak.tail(torch.tensor(level))) == pytest.approx(outage, rel=3e-4)
    assert float(leak.quantile(torch.tensor(outage, dtype=torch.float64))) == pytest.approx(level, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "hardware", "fields"),
    [
        ("digital", th.Hardware(1), {}),
        ("joint", th.Hardware(1, connectivity="subarray"), {"objective": "max-min"}),
        ("zf", th.Hardware(1), {}),
        ("two-stage", th.Hardware(1), {}),
    ],
)
def test_the_outage_is_kept_and_used_by_monte_carlo(method, hardware, fields):
    known = uncertain(cell(2, max_interference=0.03)).replace(**fields)
    design = th.solve(known, hardware, method)
    verdict = th.evaluate(design, known, None if design.precoder.digital else hardware)
    torch.testing.assert_close(verdict.outage, drawn_outage(known, design), atol=0.005, rtol=0)
    assert ((verdict.outage <= 0.05) & (verdict.outage > 0.04)).all()
    assert verdict.feasible.all()
    torch.testing.assert_close(verdict.rate, design.rate)
    assert (design.rate <= design.bound).all()


def test_a_band_with_two_primaries_keeps_each_outage(dtype):
    known = estimate_scenario(
        small(2, band=Band(2), max_interference=[0.1, 0.05], dtype=dtype), 0.1, outage=[0.01, 0.2]
    )
    verdict = th.evaluate(th.solve(known, th.Hardware(2), iterations=30), known, th.Hardware(2))
    assert verdict.feasible.all()
    assert (verdict.outage <= torch.tensor([0.01, 0.2]) * 1.001).all()


@pytest.mark.parametrize("size", [1, 12])
def test_the_quantiles_form_is_its_gradient(size):
    link, errors, precoder = gaussian(3, 2, 12), covariance(3, tx=size, size=0.3), gaussian(3, 12, 3, seed=2)
    rows, outage = torch.full((3,), 2.0).double(), torch.tensor([0.001, 0.05, 0.5]).double()
    level = Leak(link @ precoder.requires_grad_(), spread(errors, precoder), rows).quantile(outage)
    form = quantile_form(link, errors, rows, outage, precoder)
    torch.testing.assert_close(2 * form @ precoder, torch.autograd.grad(level.sum(), precoder)[0], rtol=1e-4, atol=1e-4)
    assert (torch.linalg.eigvalsh(form) > 0).all()


@pytest.mark.parametrize("method", ["joint", "digital", "zf"])
def test_a_sample_with_no_channel_or_no_leak_spoils_nothing(method):
    known, first = uncertain(cell(3, users=3, rx=1)), torch.eye(3)[..., None, None]
    known = known.replace(
        channel=known.channel * (1 - first[0, :, None]),
        to_primary=known.to_primary * (1 - first[1]),
        to_primary_covariance=known.to_primary_covariance * (1 - first[1]),
    )
    design = th.solve(known, th.Hardware(1), method)
    assert (design.rate > 0).tolist() == [False, True, True]
    assert (design.rate <= design.bound).all()
    assert th.evaluate(design, known).feasible.all()


def test_a_plain_design_is_judged_to_break_the_outage():
    truth = cell(max_interference=0.03)
    assert list(th.evaluate(th.solve(truth, th.Hardware(1), "digital"), uncertain(truth)).violations) == ["outage"]


def test_optimising_beats_scaling_a_plain_design():
    known = uncertain(cell(rx=1, max_interference=0.03, snr_db=20))
    ours, scaled = (th.solve(known, th.Hardware(1), method).rate for method in ("digital", "wmmse"))
    assert (ours > scaled).all()


def test_the_error_counts_as_noise():
    known = th.Scenario(gaussian(3, 1, 8), noise_power=0.1, max_power=2.0, channel_covariance=0.3)
    snr = 2 * known.channel.abs().square().sum((1, 2)) / (0.1 + 0.3 * 2)
    torch.testing.assert_close(th.solve(known, th.Hardware(1), "digital").rate, (1 + snr).log2(), rtol=1e-3, atol=0)


def test_a_covariance_of_zero_gives_the_plain_design():
    truth = cell()
    known = truth.replace(channel_covariance=0, to_primary_covariance=0, outage=0.01)
    assert torch.equal(*(th.solve(scenario, th.Hardware(1)).precoder.matrix for scenario in (truth, known)))


@pytest.mark.parametrize("name", ["channel", "to_primary", "channel_covariance", "to_primary_covariance"])
def test_gradients_match_finite_differences(name):
    known = uncertain(cell(1, rx=1, users=2, max_interference=0.03))

    def rate(factor):
        return th.solve(
            known.replace(**{name: factor * getattr(known, name)}), th.Hardware(1), "digital", tolerance=1e-10
        ).rate

    factor = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    rate(factor).backward()
    assert float(factor.grad) == pytest.approx(float(rate(1.03) - rate(0.97)) / 0.06, rel=0.05, abs=2e-3)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"channel_covariance": np.eye(5)}, "12 transmit antennas"),
        ({"to_primary_covariance": -np.eye(12)}, "not positive semidefinite"),
        ({"to_primary_covariance": np.triu(np.ones((12, 12)))}, "not Hermitian"),
        ({"outage": 0.1}, "needs to_primary_covariance"),
        ({"to_primary_covariance": 0.1, "outage": 5}, "up to 0.5"),
        ({"to_primary_covariance": 0.1, "outage": 0}, "above 0"),
        ({"to_primary_covariance": 0.1, "to_primary_error": 0.1}, "not both"),
    ],
)
def test_bad_input_names_its_cause(fields, words):
    with pytest.raises(ValueError, match=words):
        small().replace(**fields)


def test_calibration_carries_over_to_other_channels():
    def plain(truth):
        return th.solve(estimate_scenario(truth, 0.2), th.Hardware(1), "digital")

    held_out, fresh = (small(2000, rx=1, seed=seed) for seed in (1, 2))
    scale = th.calibrate(plain(held_out), held_out, 0.1)
    leaked = scale * th.evaluate(plain(fresh), fresh).interference
    assert 0.07 < (leaked > fresh.max_interference).double().mean() < 0.13
    with pytest.raises(ValueError, match="at least 99 samples"):
        th.calibrate(plain(fresh[:50]), fresh[:50], 0.01)
