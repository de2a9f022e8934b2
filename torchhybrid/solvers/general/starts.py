"""Where the search begins: at a sum-rate design, as it is or with every stream turned on."""

from dataclasses import replace

import torch
from torch import Tensor

from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.linalg import energy, generic_phases, pad, safe_reciprocal, spectrum, squared, whiten
from torchhybrid.ops.waterfilling import fill
from torchhybrid.problem.limits import further_diagonal
from torchhybrid.solvers.base import Ends, Stage, Task
from torchhybrid.solvers.general.parametrisation import Space, frame_of
from torchhybrid.solvers.uplink.blend import Blend

OFF = 1e-8  # of an even share of the power: where a stream that is off begins
NUDGE = 1e-3  # Z starts just off 0, which can be a saddle
LEAST_USAGE = 0.03  # a slack budget starts with a weight from which it can come back
LEAST_SNR = 30.0  # for each stream of the equalised users, so that the sum rate serves them all


def dropped(precoder: Stage) -> Tensor:
    """[batch]: whether some stream is off on every subcarrier."""
    powers = squared(precoder.baseband).sum((1, 2))
    return (powers <= OFF * powers.mean(-1, keepdim=True)).any(-1)


def equalised(task: Task) -> Task:
    """The task with all users equally strong. Its sum-rate design gives each of them a chain, if there are enough."""
    problem, streams = task.problem, task.problem.users * task.streams
    if (allowed := task.goal.limits.allowed(task.tx.antennas, task.rx.antennas)) is not None:  # only those who serve it
        problem = problem._replace(channel=problem.channel * allowed.mT, whitened=problem.whitened * allowed.mT)
    gains = energy(problem.by_user(problem.whitened)).mean(1, keepdim=True)
    wanted = gains.clamp_min(DOUBLE_FLOOR).log().mean(-1, keepdim=True).exp().clamp_min(LEAST_SNR * streams)
    scale = (wanted * safe_reciprocal(gains)).sqrt()[..., None, None]
    channel, whitened = ((problem.by_user(link) * scale).flatten(2, 3) for link in (problem.channel, problem.whitened))
    problem = problem._replace(channel=channel, whitened=whitened, weights=(problem.weights > 0).double(), errors=None)
    return replace(task, problem=problem, optimum=fill(whitened, problem.budgets, streams), monitor=None)


def _with_further(space: Space, blend: Tensor) -> Tensor:
    """A usage falls with the square of its entry in M, so a budget that an even design would overdraw needs little."""
    weights = [blend]
    for budget in space.further if blend.shape[-1] < space.layout.blocks.shapes["logits"][-1] else ():
        usage = budget.traces() / space.links.shape[-1]
        weights.append(usage.rsqrt().minimum(usage.clamp_min(LEAST_USAGE) ** 2) / usage.shape[-1] * blend[..., :1])
    return torch.cat(weights, -1)


def first_variables(space: Space, analog: Ends, multipliers: Tensor, precoder: Tensor | None) -> Tensor:
    """With the powers of F = `precoder`, or without it with equal ones. Each y starts as one of its user's modes."""
    layout, (subcarriers, users, chains, streams) = space.layout, space.layout.sizes
    batch, blend = len(space.links), Blend.of(multipliers).weights
    blank = space.links.new_zeros((batch, *layout.sizes))
    powers = blend.new_full((batch, subcarriers, users * streams), 1 / (users * streams))
    if precoder is not None:
        quadratic, further = blend.tensor_split([1 + layout.primaries[0]], -1)
        used = (precoder.conj() * space.budgets.times(quadratic, precoder)).real.sum(-2)
        if further.shape[-1]:
            used = used + (squared(precoder).mT * further_diagonal(space.further, further)[..., None, :]).sum(-1)  # type: ignore[index]
        powers = pad(used, (0, users * streams - used.shape[-1])).maximum(OFF * powers)
    sizes = layout.blocks.shapes["shift"]
    nudge = NUDGE / sizes[1] ** 0.5 * torch.view_as_real(generic_phases(sizes[1], users * streams, blank))
    own = {
        "amplitudes": powers.log() / 2,
        "shift": nudge.expand(batch, *sizes),
        "logits": _with_further(space, blend).log(),
    }
    if chains == 1:
        return layout.pack(analog, blank + 1, **own)
    frame = frame_of(space, layout.pack(analog, blank, **own))
    channel, leaks = frame.channel.nan_to_num(0, 0, 0), frame.leaks.nan_to_num(0, 0, 0)[:, :, None]
    if space.allowed is not None:
        channel, leaks = (link * space.allowed.mT[..., None, :] for link in (channel, leaks))
    nulled = whiten(leaks @ channel.mH, leaks) if leaks.shape[-2] else channel.mH[..., :0, :]  # by Woodbury's identity
    return layout.pack(analog, spectrum(channel @ channel.mH - nulled.mH @ nulled)[1][..., :streams], **own)
