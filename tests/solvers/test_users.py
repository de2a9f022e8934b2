"""Several secondary users: the promises, and facts that hold apart from the code."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from torch.autograd import gradcheck

import torchhybrid as th
from tests.solvers.test_gradients import INPUTS, assert_matches_differences
from tests.support import MULTIUSER, assert_keeps_promises, cell, gaussian, margin, quick, small
from torchhybrid.channels import Band, Rayleigh, worst_case_error
from torchhybrid.learning import FeasibilityLayer
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.wmmse import Iterate, WmmseLinks, wmmse_step

ONE = th.Hardware(1)
every_method = pytest.mark.parametrize("method", MULTIUSER)


def plain(channel, **settings):
    return th.Scenario(channel, multiuser=True, **settings)


@every_method
def test_the_promises(method, dtype, device):
    scenario, hardware = cell(4, rx=3, weights=[2, 1, 0.5], dtype=dtype, device=device), th.Hardware(2, 7, 2)
    design = quick(scenario, hardware, method)
    assert_keeps_promises(design, scenario, hardware)
    assert (design.rate > 0).all()
    tiny = 2.0**-15
    twin = scenario.replace(
        channel=scenario.channel * tiny,
        from_primary=scenario.from_primary * tiny,
        noise_power=scenario.noise_power * tiny**2,
    )
    for other in (quick(twin, hardware, method), quick(scenario, hardware, method, chunk_size=3)):
        torch.testing.assert_close(other.rate, design.rate, rtol=margin(dtype), atol=0)
    scored = th.evaluate(design, scenario)
    torch.testing.assert_close((scored.rate, scored.user_rates), (design.rate, design.user_rates))


@pytest.mark.parametrize("method", ["joint", "digital", "admm-frobenius", "wmmse", "phased-zf", "hybrid-bd"])
@pytest.mark.parametrize("connectivity", ["subarray", ("full", "digital"), ("digital", "full")])
def test_everything_combines(method, connectivity):
    hardware = th.Hardware(1, 4, 2, connectivity, 2)
    known = cell(2, rx=4, max_interference=[0.3, 2.0], band=Band(2)).replace(to_primary_error=[0.1, 0.0])
    design = quick(known, hardware, method, history=True)
    assert_keeps_promises(design, known, hardware)
    worst = known.to_primary[0] + worst_case_error(known.to_primary[0], design.precoder.matrix, 0.1)
    assert (
        th.evaluate(design, known.replace(to_primary=[worst, known.to_primary[1]])).interference[..., 0] <= 0.3 + 1e-6
    ).all()
    assert all(curve.shape[1:] == (2,) for curve in design.history.values())
    assert method != "digital" or torch.equal(design.rate, quick(known, hardware, method).rate), "watching is harmless"


def _channel(factors):
    return lambda s: s.replace(channel=s.channel * torch.tensor(factors)[:, None, None])


AWKWARD = {
    "a silent user": _channel([1, 0, 1]),
    "all silent": _channel([0, 0, 0]),
    "60 dB apart": _channel([30, 1, 0.03]),
    "twins": lambda s: s.replace(channel=s.channel[:, [0, 0, 1]], from_primary=None),
    "a weight of 0": lambda s: s.replace(weights=[1, 0, 2]),
    "no weight at all": lambda s: s.replace(weights=[0, 0, 0]),
    "more users than antennas": lambda s: cell(2, users=6, tx=4, rx=1, dtype=s.dtype),
    "no batch axis": lambda s: s[0],
    "no samples": lambda s: s[:0],
}


@every_method
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.filterwarnings("ignore:This method does not maximise")
def test_awkward_cells_get_a_feasible_design_and_finite_gradients(method, case):
    scenario = AWKWARD[case](cell(2))
    leaves = {name: getattr(scenario, name).clone().requires_grad_() for name in ("channel", "to_primary")}
    design = quick(scenario.replace(**leaves), ONE, method)
    assert_keeps_promises(design, scenario, ONE)
    assert ((design.rate > 0) == (design.bound > 0)).all()
    assert all(
        part.isfinite().all() for part in torch.autograd.grad((design.rate + design.bound).sum(), list(leaves.values()))
    )


@pytest.mark.parametrize("case", AWKWARD)
def test_so_does_the_feasibility_layer(case):
    scenario = AWKWARD[case](cell(2))
    users, rx, tx = scenario.channel.shape[-3:]
    phases = gaussian(tx, min(users, tx)).real.clone().requires_grad_()
    design = FeasibilityLayer(ONE)(scenario, phases, gaussian(users, rx, 1))
    assert_keeps_promises(design, scenario, ONE)
    assert torch.autograd.grad(design.rate.sum(), phases)[0].isfinite().all()


@pytest.mark.parametrize("method", ["joint", "digital", "admm", "omp"])
def test_one_user_is_the_single_link(method):
    link, hardware = small().replace(rx_codebook=None), th.Hardware(2)
    one = link.replace(
        channel=link.channel[:, None], from_primary=link.from_primary[:, None], multiuser=True, weights=[3]
    )
    single, several = (quick(scenario, hardware, method) for scenario in (link, one))
    torch.testing.assert_close(
        (several.user_rates[:, 0], several.rate, several.bound), (single.rate, 3 * single.rate, 3 * single.bound)
    )


@pytest.mark.parametrize("method", ["digital", "wmmse", "bd"])
def test_orthogonal_users_get_weighted_water_filling(method):
    # Gains 4, 1 and 0.01 with weights 1, 2 and 1: the level 0.75 gives powers 0.5, 0.5 and 0.
    scenario = plain(torch.diag(torch.tensor([2, 1, 0.1], dtype=torch.float64))[:, None], weights=[1, 2, 1])
    design = th.solve(scenario, ONE, method)
    assert design.user_rates.tolist() == pytest.approx([np.log2(3), np.log2(1.5), 0], abs=5e-3)
    assert float(design.rate) == pytest.approx(np.log2(3) + 2 * np.log2(1.5), rel=1e-5)
    assert method == "wmmse" or not design.precoder.matrix[:, 2].any()


@pytest.mark.parametrize("method", ["digital", "wmmse"])
def test_of_two_twins_one_is_served(method):
    channel = gaussian(1, 1, 4).expand(2, -1, -1)
    rate = th.solve(plain(channel, noise_power=0.01), ONE, method).rate
    torch.testing.assert_close(rate, (1 + 100 * channel[0].norm() ** 2).log2(), rtol=1e-4, atol=0)


def test_a_general_optimiser_cannot_improve_the_digital_design():
    scenario = cell(1, tx=4, rx=1, weights=[2, 1, 1], primary_rx=2, primary_streams=0)[0]
    design = th.solve(scenario, ONE, "digital")
    h, g, noise = scenario.channel[:, 0].numpy(), scenario.to_primary.numpy(), float(scenario.noise_power)

    def matrix(x):
        return x.view(complex).reshape(4, 3)

    def loss(x):
        powers = abs(h @ matrix(x)) ** 2
        return -np.log2((noise + powers.sum(1)) / (noise + powers.sum(1) - powers.diagonal())) @ [2, 1, 1]

    def room(x):
        return [1 - x @ x, 0.3 - np.linalg.norm(g @ matrix(x)) ** 2]

    start = design.precoder.matrix.numpy().ravel().view(float) + 1e-2
    found = scipy.optimize.minimize(loss, start, method="SLSQP", constraints={"type": "ineq", "fun": room}, tol=1e-10)
    assert float(design.rate) == pytest.approx(-found.fun, rel=1e-4)


def test_the_bound_peels_the_weights_off_in_layers():
    scenario = cell(2, primary_streams=0).replace(weights=[[1, 3, 2], [2, 2, 2]])

    def pooled(sample, users):
        link = th.Scenario(
            scenario.channel[sample, users].flatten(0, 1),
            scenario.to_primary[sample],
            noise_power=scenario.noise_power,
            max_interference=0.3,
        )
        return float(th.solve(link, th.Hardware(len(users)), "digital").bound)

    expected = [pooled(0, [1]) + pooled(0, [1, 2]) + pooled(0, [0, 1, 2]), 2 * pooled(1, [0, 1, 2])]
    assert th.solve(scenario, ONE, "zf").bound.tolist() == pytest.approx(expected)


def test_the_methods_rank_as_claimed():
    scenario = cell(12, tx=24, users=4)
    rate = {method: float(th.solve(scenario, ONE, method).rate.mean()) for method in MULTIUSER}
    assert rate["digital"] > rate["wmmse"] - 0.02 > rate["rzf"] > rate["zf"]
    assert (
        rate["digital"]
        > rate["joint"]
        > rate["admm-frobenius"]
        > max(rate["phased-zf"], rate["hybrid-bd"], rate["two-stage"])
    )


def test_users_switch_off_when_they_outnumber_the_chains():
    design = th.solve(cell(users=5, rx=1, snr_db=20, max_interference=None), th.Hardware(1, 2))
    assert ((design.user_rates > 0).sum(1) == 2).all()
    assert torch.equal(design.precoder.baseband.abs().sum(1) > 0, design.user_rates > 0)


class TestBaselinesAreTheirEquations:
    channel = gaussian(3, 8)
    h, scenario = channel.numpy(), plain(channel[:, None], noise_power=0.5)

    def same(self, method, expected, **options):
        found = th.solve(self.scenario, ONE, method, **options).precoder.matrix.numpy()
        np.testing.assert_allclose(abs(self.h @ found), abs(self.h @ expected) / np.linalg.norm(expected), atol=1e-8)

    def test_zf_and_rzf(self):
        inverse = np.linalg.pinv(self.h)
        self.same("zf", inverse)
        self.same("zf", inverse / np.linalg.norm(inverse, axis=0), power="equal")
        self.same("rzf", self.h.conj().T @ np.linalg.inv(self.h @ self.h.conj().T + 3 * 0.5 * np.eye(3)))

    def behind(self, analog):
        precoder = analog @ np.linalg.inv(self.h @ analog)
        return precoder / np.linalg.norm(precoder, axis=0)

    def test_phased_zf(self):
        self.same("phased-zf", self.behind(np.exp(1j * np.angle(self.h.conj().T))))

    def test_two_stage(self):
        beams = np.fft.fft(np.eye(8))
        self.h = beams[:, [5, 1, 2]].conj().T + 0.3 * self.h
        self.scenario = plain(self.h[:, None], tx_codebook=beams)
        self.same("two-stage", self.behind(beams[:, [5, 1, 2]]))

    @pytest.mark.parametrize("method", ["bd", "hybrid-bd"])
    def test_block_diagonalisation(self, method):
        h = gaussian(3, 3, 12).numpy()
        seen, analog = h, np.eye(12)
        if method == "hybrid-bd":
            beams = np.fft.fft(np.eye(3)) / 3**0.5
            seen = np.array([(beams @ user)[np.argsort(-abs(beams @ user).sum(1))[:2]] for user in h])
            analog = np.exp(1j * np.angle(seen.reshape(6, 12).conj().T)) / 12**0.5
        blocks, gains = [], []
        for user in range(3):
            null = scipy.linalg.null_space(np.concatenate(np.delete(seen, user, 0)) @ analog)
            _, values, right = np.linalg.svd(seen[user] @ analog @ null)
            blocks.append(analog @ null @ right[:2].conj().T)
            gains += list(values[:2] ** 2)
        level = scipy.optimize.brentq(lambda x: np.maximum(x - 1 / np.array(gains), 0).sum() - 1, 0, 100)
        precoder = np.hstack(blocks) * np.sqrt(np.maximum(level - 1 / np.array(gains), 0))
        links = [seen[user] @ precoder[:, 2 * user : 2 * user + 2] / np.linalg.norm(precoder) for user in range(3)]
        expected = [np.log2(1 + np.linalg.svd(link, compute_uv=False) ** 2).sum() for link in links]
        np.testing.assert_allclose(th.solve(plain(h), th.Hardware(2), method).user_rates, expected, atol=1e-8)


@pytest.mark.parametrize(("method", "field"), [("digital", "bound"), ("digital", "rate"), ("joint", "rate")])
def test_the_envelope_gradient(method, field):
    scenario, options = cell(2, tx=6, users=2, weights=[2.0, 1.0]), {"iterations": 2000, "tolerance": 1e-13}
    if method == "joint":
        options["start"] = th.solve(scenario, ONE, **options)

    def value(changed):
        return getattr(th.solve(changed, ONE, method, **options), field).sum()

    names = ["channel", "max_interference"] if method == "joint" else INPUTS  # each takes two long solves
    assert_matches_differences(value, scenario, [*names, "weights"], step=1e-4, rel=3e-3)


@pytest.mark.parametrize("limit", [None, 0.3])
def test_the_feasibility_layer_has_the_gradient_of_its_matrices(limit):
    known, truth = (cell(2, tx=6, users=2, max_interference=limit, snr_db=10, seed=seed) for seed in (0, 1))
    layer = FeasibilityLayer(th.Hardware(1, 3))

    def rates(tx, channel):
        design = layer(known.replace(channel=channel), tx, gaussian(2, 2, 1))
        return design.rate, design.user_rates, th.evaluate(design, truth).rate

    inputs = [tensor.clone().requires_grad_() for tensor in (gaussian(6, 3).real * 3, known.channel)]
    assert gradcheck(rates, inputs, eps=1e-3, atol=2e-3, rtol=2e-3, fast_mode=True)


def crowded(power):
    """Four users on four chains, of which nulling the primary user would take two."""
    scenario = cell(32, tx=32, rx=1, users=4, primary_rx=2, max_interference=0.1, snr_db=10)
    return scenario.replace(from_primary=None, max_power=power), 3 * gaussian(32, 32, 4).real


@pytest.mark.parametrize(("power", "streams"), [(1, 1), (1e4, 1), (1e4, 2)])
def test_the_layers_gradient_where_chains_are_few_or_the_power_is_slack(power, streams):
    scenario, phases = crowded(power)
    if streams == 2:
        scenario = cell(32, tx=32, users=2, primary_rx=6).replace(max_power=power, max_interference=1e3)
    layer, truth = FeasibilityLayer(th.Hardware(streams, 4, connectivity=("full", "digital"))), scenario[[1] * 32]
    heading, phases = gaussian(32, 32, 4, seed=1).real, phases.requires_grad_()

    def value(phases):  # on other channels the baseband's own gradient counts too
        design = layer(scenario, phases)
        return design.rate + th.evaluate(design, truth).rate

    slope = (torch.autograd.grad(value(phases).sum(), phases)[0] * heading).sum((1, 2))
    with torch.no_grad():
        measured = (value(phases + 1e-3 * heading) - value(phases - 1e-3 * heading)) / 2e-3
    assert slope.abs().max() < 1e3
    assert ((slope - measured).abs() < 0.03 * (1 + measured.abs())).sum() >= 27, "a few jump to another local optimum"


def test_a_baseband_that_is_called_converged_cannot_be_improved():
    scenario, phases = crowded(1)
    design = FeasibilityLayer(th.Hardware(1, 4))(scenario, phases)
    frame = torch.linalg.qr(design.precoder.analog).Q
    channel = (scenario.channel @ frame[:, None]) / scenario.noise_power.sqrt()
    links = WmmseLinks(channel, torch.ones(32, 4), Budgets.of((scenario.to_primary @ frame)[:, None] / 0.1**0.5))
    state = Iterate(frame.mH @ design.precoder.matrix, torch.ones(32, 2, dtype=torch.float64), design.rate)
    for _ in range(20):
        state = wmmse_step(*links, state)
    converged = design.status == th.Status.CONVERGED
    assert converged.sum() >= 28
    assert (state.rate - design.rate)[converged].max() < 1e-5


def test_no_cell_is_lost_to_rounding_at_80_db_and_beyond_100_there_is_a_warning():
    layer, (scenario, phases) = FeasibilityLayer(th.Hardware(1, 4)), crowded(1e7)
    high, low = (layer(scenario.replace(max_power=power), phases).rate for power in (1e7, 1e5))
    assert high.min() > 5
    assert (high - low).median() == pytest.approx(2 * np.log2(100), abs=0.1), "two streams fit in the null space"
    with pytest.warns(RuntimeWarning, match="above 100 dB"):
        layer(scenario[:1].replace(max_power=1e10), phases[:1])


def test_ops_rate_takes_several_users():
    scenario = cell(weights=[2, 1, 1])
    design = th.solve(scenario, ONE, "rzf")

    def rate(*matrices):
        return th.ops.rate(
            *matrices,
            noise_power=scenario.noise_power,
            from_primary=scenario.from_primary,
            multiuser=True,
            weights=[2, 1, 1],
        )

    inputs = [
        tensor.clone().requires_grad_() for tensor in (scenario.channel, design.precoder.matrix, design.combiner.matrix)
    ]
    torch.testing.assert_close(rate(*inputs), design.rate)
    assert gradcheck(rate, inputs, fast_mode=True)


@pytest.mark.parametrize("method", ["joint", "admm", "omp", "pe-altmin", "sic"])
def test_a_digital_end_has_no_phase_shifters(method):
    scenario = small(6)
    hybrid, mixed = (th.solve(scenario, th.Hardware(2, connectivity=c), method) for c in ("full", ("full", "digital")))
    assert_keeps_promises(mixed, scenario, th.Hardware(2))
    assert mixed.combiner.digital
    assert mixed.rate.mean() > hybrid.rate.mean()
    model = th.PowerModel(1.0, chain=0, shifter=1.0, antenna=0, fixed=0)
    watts = 12 * 2 + mixed.precoder.matrix.norm(dim=(1, 2)) ** 2
    torch.testing.assert_close(th.energy_efficiency(mixed, model), mixed.rate / watts)


def test_every_users_radio_draws_power():
    design = th.solve(cell(max_interference=None), ONE, "phased-zf")
    model = th.PowerModel(1.0, chain=1.0, shifter=0.1, antenna=0.01, fixed=0)
    torch.testing.assert_close(th.energy_efficiency(design, model), design.rate / (1 + 6 + 0.1 * (36 + 6) + 0.18))


def test_each_user_has_a_beam_pattern():
    angles = torch.tensor([-0.5, 0.3], dtype=torch.float64)
    precoder = th.solve(
        plain(th.channels.array_response(16, angles).mH[:, None], noise_power=1e-3), ONE, "zf"
    ).precoder.matrix
    pattern = th.plots.beam_pattern(precoder, angles, users=2)
    assert pattern.diagonal().min() > 15
    assert pattern.flip(0).diagonal().max() < 1e-12
    assert len(th.plots.plot_beam_pattern(precoder, users=2).lines) == 2


@pytest.mark.parametrize("method", ["sdr-altmin", "sic"])
def test_subarray_baselines_reach_the_closed_form_of_separate_blocks(method):
    # Each subarray has one path of its own, which phases alone match: the digital optimum.
    blocks = [gaussian(2, 1, seed=n).sgn() @ gaussian(1, 4, seed=n + 5).sgn() * gain for n, gain in enumerate([2, 1])]
    design = th.solve(th.Scenario(torch.block_diag(*blocks)), th.Hardware(2, connectivity="subarray"), method)
    torch.testing.assert_close(design.rate, design.bound)


@pytest.mark.parametrize("method", ["sdr-altmin", "sic"])
def test_subarray_baselines_keep_the_promises_and_trail_joint(method, dtype):
    scenario, hardware = (
        small(8, max_interference=10.0, model=Rayleigh(), dtype=dtype),
        th.Hardware(2, 3, 3, "subarray"),
    )
    design = th.solve(scenario, hardware, method)
    assert_keeps_promises(design, scenario, hardware)
    assert 1 > design.rate.mean() / quick(scenario, hardware, "joint").rate.mean() > 0.7


@pytest.mark.parametrize("method", ["pe-altmin", "mo-altmin"])
def test_altmin_on_a_band(method):
    narrow, hardware = small(max_interference=None), th.Hardware(2)
    flat = th.Scenario(narrow.channel[:, None].expand(-1, 3, -1, -1), wideband=True)
    torch.testing.assert_close(
        th.solve(flat, hardware, method).rate, th.solve(narrow, hardware, method).rate, rtol=5e-3, atol=0
    )
    wide = small(band=Band(4))
    assert_keeps_promises(th.solve(wide, hardware, method), wide, hardware)


@pytest.mark.parametrize("method", ["sohrabi-yu", "sic"])
def test_a_single_subcarrier_is_narrowband(method):
    band = small(band=Band(1))
    narrow = th.Scenario(
        *(link[:, 0] for link in (band.channel, band.to_primary, band.from_primary)), max_interference=0.3
    )
    torch.testing.assert_close(
        th.solve(band, th.Hardware(2), method).rate, th.solve(narrow, th.Hardware(2), method).rate
    )
