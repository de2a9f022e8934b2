"""The primary's own rate and the bit error rate, against closed forms and a simulation."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchhybrid as th
from tests.support import cell, gaussian, quick, small
from torchhybrid.channels import Band


def test_the_primarys_rate_is_the_papers():
    scenario = small(2, snr_db=7, max_interference=[0.3, 0.1], primary_rx=[3, 2], band=Band(2))
    design = th.solve(scenario, th.Hardware(2), "digital")
    real, noise = th.evaluate(design, scenario), float(scenario.noise_power)
    for user, (own, leak) in enumerate(zip(scenario.primary_channel, scenario.to_primary, strict=True)):
        for found, leaked in [(real.primary_rate, leak @ design.precoder.matrix), (real.primary_rate_alone, 0 * leak)]:
            covariance = noise * torch.eye(own.shape[-2], dtype=torch.float64) + leaked @ leaked.mH
            nats = (covariance + own @ own.mH).slogdet()[1] - covariance.slogdet()[1]
            torch.testing.assert_close(found[:, user], nats.mean(1) / np.log(2))


def test_the_primarys_link_follows_the_batch_and_never_stands_in_the_way():
    scenario = small()
    assert torch.equal(scenario[1].primary_channel, scenario.primary_channel[1])
    assert th.channels.estimate_scenario(scenario, 0.1).primary_channel is not None
    assert scenario.replace(to_primary=gaussian(3, 5, 12)).primary_channel is None
    assert th.stack([scenario, scenario.replace(primary_channel=None)]).primary_channel is None
    with pytest.raises(ValueError, match="3 rows of to_primary"):
        scenario.replace(primary_channel=gaussian(3, 2, 2))


Q = norm.sf
CLOSED_FORMS = {
    4: lambda snr: Q(snr**0.5),
    16: lambda snr: np.dot([3, 2, -1], Q(np.array([1, 3, 5]) * (snr / 5) ** 0.5)) / 4,
    64: lambda snr: np.dot([7, 6, -1, 1, -1], Q(np.array([1, 3, 5, 9, 13]) * (snr / 21) ** 0.5)) / 12,
}


@pytest.mark.parametrize("qam", CLOSED_FORMS)
@pytest.mark.parametrize("snr", [1e-12, 0.5, 30.0, 300.0])
def test_bit_errors_on_a_scalar_channel(qam, snr):
    scenario = th.Scenario(np.array([[1e-6j]]), noise_power=1e-12 / snr)
    design = th.solve(scenario, th.Hardware(1))
    assert float(th.bit_error_rate(design, scenario, qam)) == pytest.approx(CLOSED_FORMS[qam](snr), rel=1e-6)


def test_bit_errors_of_several_users_match_a_simulation():
    scenario, count = cell(1, users=2, snr_db=3), 200_000
    design = quick(scenario, th.Hardware(1), "joint")
    symbols = torch.view_as_complex(torch.view_as_real(gaussian(2, count, seed=1)).sign()) / 2**0.5
    heard = design.combiner.matrix[0].mH @ scenario.channel[0] @ design.precoder.matrix[0]
    noise = scenario.noise_power.sqrt() * gaussian(2, 2, count, seed=2) + scenario.from_primary[0] @ gaussian(
        1, count, seed=3
    )
    received = (heard @ symbols + design.combiner.matrix[0].mH @ noise)[:, 0] / heard[:, 0].diagonal()[:, None]
    wrong = (torch.view_as_real(received) * torch.view_as_real(symbols) < 0).double().mean()
    assert float(th.bit_error_rate(design, scenario, 4)) == pytest.approx(float(wrong), rel=0.04)
    with pytest.raises(ValueError, match="qam must be"):
        th.bit_error_rate(design, scenario, 8)
