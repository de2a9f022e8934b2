import pytest
import torch

import torchhybrid as th
from tests.support import cell, gaussian
from torchhybrid.channels import Band, Geometric, Pilots, draw_channel, estimate_link, sound


def heard(link, count, noise=0.05):
    beams = Pilots(count).matrix(link.shape[-1])
    return link @ beams + noise**0.5 * gaussian(*link.shape[:-1], count, seed=3), beams, noise


def error(link, mean):
    return float((link - mean).abs().square().sum(-1).mean())


@pytest.mark.parametrize("method", ["ls", "lmmse", "omp", "sparse"])
@pytest.mark.parametrize(("tx", "band"), [(16, None), ((4, 4), None), (16, Band(4))], ids=["linear", "planar", "band"])
def test_no_estimator_claims_less_error_than_it_makes(method, tx, band):
    link = draw_channel(300, rx=1, tx=tx, model=Geometric(2), band=band)
    mean, covariance = estimate_link(*heard(link, 10), method, array=tx, wideband=band is not None)
    claimed = float(covariance.diagonal(dim1=-2, dim2=-1).sum(-1).real.mean())
    assert 0.2 * claimed < error(link, mean) < 1.15 * claimed
    if method in ("omp", "sparse"):
        assert error(link, mean) < 0.6 * error(
            link, estimate_link(*heard(link, 10), "ls", wideband=band is not None)[0]
        )


def test_lmmse_learns_its_prior_from_examples():
    paths = gaussian(3, 12, seed=1)
    link, examples = gaussian(400, 1, 3) @ paths, gaussian(4000, 1, 3, seed=2) @ paths
    exact, covariance = estimate_link(*heard(link, 6), "lmmse", prior=paths.mH @ paths)
    assert error(link, exact) == pytest.approx(float(covariance[0].trace().real), rel=0.15)
    assert error(link, estimate_link(*heard(link, 6), "lmmse", examples=examples)[0]) < 1.1 * error(link, exact)


def test_an_observation_holds_nothing_that_the_beams_miss():
    truth, beams = cell(), torch.eye(12, dtype=torch.complex128)[:, :5]
    other = truth.replace(
        channel=truth.channel * (torch.arange(12) < 5), to_primary=truth.to_primary * (torch.arange(12) < 5)
    )
    first, second = (sound(scenario, Pilots(beams, 0.1), seed=0).estimate(outage=0.1) for scenario in (truth, other))
    assert all(torch.equal(*pair) for pair in zip(first._tensors(), second._tensors(), strict=True))
    assert first.tx_codebook is None


def test_an_estimate_is_differentiable_in_learned_beams():
    truth, pilots = cell(1), Pilots(torch.nn.Parameter(gaussian(12, 5).real.clone()), 0.1)
    assert torch.autograd.gradcheck(lambda _: sound(truth, pilots, 0).estimate().channel, pilots.beams, fast_mode=True)


def test_a_hybrid_receiver_needs_more_slots():
    assert (Pilots(8).slots(), Pilots(8).slots(rx=16, rx_chains=3)) == (8, 48)


def test_a_sweep_tells_each_method_what_it_asks_for(tmp_path):
    methods = [{"name": "zf"}, {"name": "zf", "robust": True}, {"name": "zf", "outage": 0.1, "estimator": "lmmse"}]
    sizes = {"tx": 8, "rx": 1, "users": 2, "streams": 1, "primary_rx": 1, "max_interference": 0.03, "snr_db": 10}
    results = th.sweep(**sizes, pilots=8, methods=methods, samples=200, output=tmp_path, curves=False, quiet=True)
    plain, robust, outage = (results.interference[0] > 1).mean(-1)
    assert plain > 0.5
    assert robust < outage < 0.2
    with pytest.raises(ValueError, match="pilots or channel_error"):
        th.sweep(**sizes, pilots=8, channel_error=0.1, output=tmp_path)
