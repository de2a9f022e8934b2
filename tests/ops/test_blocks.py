import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from tests.support import gaussian, true_rate
from torchhybrid.ops import nearest_phases, project_onto_budgets, rate, water_filling
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.linalg import pad
from torchhybrid.ops.projection import project, project_baseband
from torchhybrid.ops.waterfilling import fill

LEAKS = [gaussian(3, 5, seed=1), gaussian(2, 5, seed=2)]


def test_nearest_phases():
    matrix = torch.tensor([[0, 3j], [-2 + 0.1j, 1 + 0.9j]])
    torch.testing.assert_close(nearest_phases(matrix)[0], torch.tensor([1, 1j]))
    rounded = nearest_phases(matrix, bits=2, mask=torch.tensor([[True, False], [True, True]]))
    torch.testing.assert_close(rounded, torch.tensor([[1, 0], [-1, 1 + 0j]]))


def test_rounding_passes_the_gradient_straight_through():
    matrix, weight = gaussian(4, 2).requires_grad_(), gaussian(4, 2, seed=1)
    rounded, smooth = (torch.autograd.grad((nearest_phases(matrix, b) * weight).real.sum(), matrix) for b in (2, None))
    torch.testing.assert_close(rounded, smooth)


@pytest.mark.parametrize("limits", [[0.1], [100.0], [0.5, 0.01]])
@pytest.mark.parametrize("size", [0.01, 1.0])
def test_the_projection_is_cvxpys(limits, size):
    point, leaks = size * gaussian(5, 2), LEAKS[: len(limits)]
    nearest = cp.Variable((5, 2), complex=True)
    budgets = [cp.sum_squares(leak.numpy() @ nearest) <= limit for leak, limit in zip(leaks, limits, strict=True)]
    cp.Problem(cp.Minimize(cp.sum_squares(nearest - point.numpy())), [cp.sum_squares(nearest) <= 2, *budgets]).solve(
        cp.CLARABEL
    )
    found = project_onto_budgets(point, max_power=2.0, to_primary=leaks, max_interference=limits)
    np.testing.assert_allclose(found, nearest.value, atol=2e-4)


def _wild_budgets(users):
    scales = 10 ** (7 * torch.rand(200, users, 1, 1, generator=torch.Generator().manual_seed(1)) - 3)
    return Budgets.of(gaussian(200, users, 2, 8, seed=3) * scales)


@pytest.mark.parametrize("users", [1, 2, 6])
def test_the_searches_reach_kkt_at_any_scale(users):
    budgets, point = _wild_budgets(users), gaussian(200, 8, 2)
    nearest, weights = project(point, budgets)
    usage = budgets.usage(nearest)
    assert usage.max() < 1 + 1e-5
    assert (weights * (1 - usage).abs()).max() < 1e-4
    torch.testing.assert_close(nearest + budgets.times(weights, nearest), point, atol=1e-5, rtol=0)
    channel = gaussian(200, 2, 8) * torch.logspace(-3, 3, 200)[:, None, None]
    filling = fill(channel, budgets, 2)
    reached = torch.linalg.svdvals(channel @ filling.precoder).square().log1p().sum(-1)
    torch.testing.assert_close(reached, filling.ceiling, rtol=1e-5, atol=0)


def test_the_baseband_projection_leaves_no_closer_feasible_point():
    analog, budgets = gaussian(1, 5, 3).sgn(), Budgets.of(LEAKS[0][None, None, None])
    target = analog @ gaussian(1, 1, 3, 2, seed=4)
    nearest = analog @ project_baseband(analog, target, budgets)
    rivals = budgets.shrink(nearest + 0.02 * analog @ gaussian(500, 1, 3, 2, seed=5))
    assert budgets.usage(nearest).max() == pytest.approx(1)
    assert (rivals - target).norm(dim=(2, 3)).min() > (nearest - target).norm()


def test_water_filling_by_hand():
    channel = torch.diag(torch.tensor([2.0, 1.0, 0.1], dtype=torch.float64))
    powers = water_filling(channel, 3, max_power=2.0).abs().square().sum(0)
    assert powers.tolist() == pytest.approx([1.375, 0.625, 0])


def test_one_stream_mixes_two_tied_directions():
    # The strong antenna may use a quarter of the power; the rest goes to the other: gain 4/4 + 3/4.
    channel, leak = torch.diag(torch.tensor([2.0, 1.0])).double(), torch.tensor([[1.0, 0.0]]).double()
    precoder = water_filling(channel, 1, to_primary=leak, max_interference=0.25)
    assert precoder.abs().square().flatten().tolist() == pytest.approx([0.25, 0.75], rel=1e-5)


def test_the_rate_depends_on_the_combiners_span_alone():
    channel, precoder, combiner, interference = (
        gaussian(4, 5),
        gaussian(5, 2, seed=1),
        gaussian(4, 1, seed=2),
        gaussian(4, 2, seed=3),
    )
    expected = true_rate(*(m.numpy() for m in (channel, precoder, combiner, interference)), 0.3)
    repeated = torch.cat([combiner, 2j * combiner], -1)
    assert float(rate(channel, precoder, repeated, noise_power=0.3, from_primary=interference)) == pytest.approx(
        expected
    )


def _level(value):
    return torch.tensor(value, dtype=torch.float64)


SMOOTH = {
    "phases": (nearest_phases, [gaussian(3, 2)]),
    "rate": (
        lambda h, f, w, j, n: rate(h, f, w, from_primary=j, noise_power=n),
        [gaussian(3, 5), gaussian(5, 2, seed=1), gaussian(3, 2, seed=2), gaussian(3, 1, seed=3), _level(0.5)],
    ),
    "projection": (
        lambda x, g, p, i: project_onto_budgets(x, to_primary=g, max_power=p, max_interference=i),
        [gaussian(5, 2), LEAKS[0], _level(0.7), _level(0.2)],
    ),
    "projection, two users": (
        lambda x, g, k: project_onto_budgets(x, to_primary=[g, k], max_interference=[0.2, 50.0]),
        [gaussian(5, 2), *LEAKS],
    ),
    "water-filling": (
        lambda h, g, n, p, i: water_filling(h, 2, to_primary=g, noise_power=n, max_power=p, max_interference=i),
        [gaussian(3, 5), LEAKS[0], _level(0.1), _level(2.0), _level(0.5)],
    ),
    "water-filling, rank one": (lambda a, b: water_filling(a @ b, 2), [gaussian(3, 1), gaussian(1, 4, seed=1)]),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_gradcheck(name):
    function, inputs = SMOOTH[name]
    assert gradcheck(function, [tensor.clone().requires_grad_() for tensor in inputs], eps=1e-5, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.bool, torch.float32, torch.complex128])
def test_padding_an_empty_tensor_keeps_its_type(dtype):
    padded = pad(torch.zeros(2, 0, 0, dtype=dtype), (0, 0, 1, 2))
    assert (padded.shape, padded.dtype) == ((2, 3, 0), dtype)
    assert torch.equal(pad(torch.zeros(2, 0, dtype=dtype), (1, 0), value=1), torch.ones(2, 1, dtype=dtype))
