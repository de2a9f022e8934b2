"""The best baseband for several users: the ascent with both ends digital, and its implicit gradient."""

import torch
from torch import Tensor

from torchhybrid.ops.autograd import recording, tangent
from torchhybrid.ops.linalg import DOUBLE, energy, finite, fix_column_phases, shifted, squared, thin_qr, trace
from torchhybrid.ops.loop import detach, map_tensors
from torchhybrid.ops.waterfilling import Filling
from torchhybrid.ops.wmmse import improve
from torchhybrid.solvers.base import DIGITAL_ENDS, Problem
from torchhybrid.solvers.joint.ascent import Ascent, Blend, Guess, first_guess
from torchhybrid.solvers.joint.objective import Operation, baseband_slope, downlink_baseband, gradient, operate
from torchhybrid.solvers.joint.uplink import Uplink
from torchhybrid.solvers.monitor import Monitor

WMMSE_STEPS = 3
DIGITAL = Ascent(iterations=300, tolerance=1e-7, check_every=4, memory=10, blend_every=2)
EXACT = Ascent(iterations=500, tolerance=1e-14, check_every=6, memory=10, blend_every=2)


def _switch_off(uplink: Uplink, guess: Guess) -> Tensor:
    """The variables without the streams whose power is both negligible and still falling."""
    at = operate(uplink, guess.variables, guess.blend.weights)
    power = squared(at.baseband).sum(-2, keepdim=True)
    wanted = (at.baseband.conj() * baseband_slope(at)).real.sum(-2, keepdim=True) / at.level[..., None, None]
    off = (power < 1e-4 / len(uplink.layout.eye)) & (wanted < 0.99 * power)
    return uplink.layout.pack(DIGITAL_ENDS, at.baseband * ~off)


def _stationarity(uplink: Uplink, unknowns: Tensor, active: Tensor) -> tuple[Tensor, Operation]:
    """The gradient in X and each active budget's log usage, which are 0 at the optimum; `unknowns` is (X, log w)."""
    variables, logits = unknowns.tensor_split([-active.shape[-1]], -1)
    at = operate(uplink, variables, logits.softmax(-1))
    level = at.level.clamp_min(1e-100)
    return torch.cat([gradient(uplink, at) / level, (at.usage / level).clamp_min(1e-100).log() * active], -1), at


def _retrace(uplink: Uplink, variables: Tensor, blend: Tensor, active: Tensor) -> Tensor:
    """The downlink baseband, with the gradient that the implicit function theorem gives it."""
    unknowns = torch.cat([variables, blend.log()], -1)
    with torch.enable_grad():
        probe = unknowns.clone().requires_grad_()
        residual = _stationarity(detach(uplink), probe, active)[0]
        rows = [torch.autograd.grad(entry.sum(), probe, retain_graph=True)[0] for entry in residual.unbind(-1)]
    jacobian = torch.cat(rows, 1).nan_to_num(0, 0, 0)
    # Each stream's phase and the scales of X and w change nothing; the damping leaves them where they are.
    normal = jacobian.mT @ jacobian
    inverse = torch.linalg.solve_ex(shifted(normal, 1e-13 * trace(normal) + 1e-100), jacobian.mT).result
    moved = unknowns - tangent(_stationarity(uplink, unknowns, active)[0]) @ inverse.mT
    return downlink_baseband(uplink, _stationarity(uplink, moved, active)[1])


def _optimise(
    problem: Problem, streams: int, ascent: Ascent, blend: Blend, baseband: Tensor | None, monitor: Monitor | None
) -> Filling:
    uplink = Uplink.of(problem, None, None, streams, DOUBLE)
    with torch.no_grad():
        guess = (
            first_guess(uplink, DIGITAL_ENDS, blend)
            if baseband is None
            else Guess(uplink.layout.pack(DIGITAL_ENDS, baseband), blend)
        )
        guess, _, converged = ascent.run(detach(uplink), guess, monitor=monitor, group="digital")
        variables = _switch_off(uplink, guess)
        at = operate(uplink, variables, guess.blend.weights)
        precoder, multipliers = finite(downlink_baseband(uplink, at)), (at.blend * at.level).nan_to_num(0)
        if multipliers.shape[-1] > 1:  # the blend is only nearly right, and WMMSE meets every budget exactly
            links = problem.by_user(problem.whitened), problem.weights[:, None], problem.budgets
            precoder, multipliers = improve(*links, problem.budgets.saturate(precoder), multipliers, WMMSE_STEPS)
        precoder = fix_column_phases(precoder)
    if recording(problem.whitened, problem.weights, problem.budgets.leaks, problem.budgets.ridge):
        retraced = _retrace(uplink, variables, guess.blend.weights, at.usage > 0.99 * at.level)
        powers = squared(retraced.detach()).sum(-2, keepdim=True)  # the phase of a dying stream has no finite gradient
        alive = (energy(precoder) > 0)[..., None, None] & (powers > 1e-60 * powers.sum(-1, keepdim=True))
        precoder = precoder + tangent(fix_column_phases(retraced * alive))
    return Filling(problem.budgets.shrink(precoder), at.rate.value, multipliers, converged[:, None])


def reduced(problem: Problem) -> tuple[Problem, Tensor | None]:
    """The whitened problem in an orthonormal basis of all links' rows, if that is smaller, and the basis.

    Power sent anywhere else reaches nobody.
    """
    rows = torch.cat([problem.whitened, problem.budgets.leaks.flatten(2, 3)], 2)
    if rows.shape[-2] >= rows.shape[-1]:
        return problem, None
    basis = thin_qr(rows.mH)[0]
    whitened = problem.whitened @ basis
    return Problem(whitened, whitened[..., :0], whitened, problem.budgets.within(basis), problem.weights), basis


def best_precoder(
    problem: Problem,
    streams: int,
    ascent: Ascent,
    blend: Blend,
    baseband: Tensor | None = None,
    monitor: Monitor | None = None,
) -> Filling:
    """A local optimum of the weighted sum rate, [batch, subcarrier, tx, users · streams], from X = `baseband`.

    Only `whitened`, the budgets and the weights of the problem count. Each subcarrier is a problem of its own.
    """
    batch, differentiating = problem.whitened.shape[:2], recording(problem.whitened, problem.weights, *problem.budgets)
    problem, basis = (problem, None) if differentiating else reduced(problem)

    def apart(tensor: Tensor) -> Tensor:
        return tensor.flatten(0, 1)[:, None]

    weights = problem.weights[:, None].expand(*batch, -1)
    problem = map_tensors(apart, problem._replace(weights=weights))._replace(weights=weights.flatten(0, 1))
    found = _optimise(problem, streams, ascent, map_tensors(apart, blend), map_tensors(apart, baseband), monitor)
    found = map_tensors(lambda tensor: tensor.reshape(*batch, *tensor.shape[2:]), found)
    return found if basis is None else found._replace(precoder=basis @ found.precoder)
