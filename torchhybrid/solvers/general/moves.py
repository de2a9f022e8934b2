"""A network's discrete moves under any goal: each is chosen by its first-order gain, and kept if it really gains.

The nulls follow a move, as the parametrisation has them do, so the Lagrangian needs no search in between.
"""

import torch
from torch import Tensor

from torchhybrid.ops.autograd import inner_autograd
from torchhybrid.ops.linalg import squared
from torchhybrid.ops.loop import choose
from torchhybrid.solvers.base import Ends
from torchhybrid.solvers.general.ascent import FIRST_PENALTY, Found, SearchData, lagrangian_at
from torchhybrid.solvers.general.parametrisation import realise
from torchhybrid.solvers.goal import Goal

TRIES = 24  # at each end; each costs an evaluation
LEAST_GAIN = 1e-5  # of the objective's scale
SMOOTHING = 0.3  # the share of the last try in the estimate of the curvature


def _moved_end(goal: Goal, data: SearchData, found: Found, variables: Tensor, prefix: str) -> Tensor:
    layout = data.space.layout
    network, side, batch = layout.ends[prefix], prefix.rstrip("."), len(variables)
    rows, turns = layout.rows(variables), network.turns(layout.of_end(variables, prefix))

    def evaluated(weights: Tensor) -> tuple[Tensor, Tensor]:
        with inner_autograd():
            probe = weights.detach().requires_grad_()
            own = probe.mT if turns is None else probe.mT[:, None] * turns
            at = realise(data.space, variables, Ends(**rows._asdict() | {side: own}))
            value = lagrangian_at(goal, data, at, found.lagrangian, FIRST_PENALTY)[0]
            return value.detach().nan_to_num(-torch.inf), torch.autograd.grad(value.sum(), probe)[0]

    weights = network.static.rows(layout.of_end(variables, prefix)).mT
    (value, gradient), curvature = evaluated(weights), torch.zeros_like(variables[:, 0, 0])
    tried = torch.zeros_like(weights, dtype=torch.bool)
    for _ in range(TRIES):
        changes, cleared = network.moves(weights)
        gains, sizes = (gradient.conj()[..., None] * changes).real, squared(changes)
        if cleared is not None:
            gains = gains + (gradient.conj() * cleared).real.sum(-1)[..., None, None]
            sizes = sizes + 2 * (changes * cleared.conj()[..., None]).real + squared(cleared).sum(-1)[..., None, None]
        closed = (tried[..., None] | ~network.possible(changes, cleared)).flatten(1)
        scores = (
            (gains.flatten(1) - curvature[:, None] * sizes.flatten(1)).nan_to_num(0).masked_fill(closed, -torch.inf)
        )
        picked = (torch.arange(scores.shape[1], device=scores.device) == scores.argmax(1, keepdim=True)) & ~closed
        picked = picked.view(changes.shape)
        move = (changes * picked).sum(-1) + (0 if cleared is None else cleared * picked.any(-1).any(-1, keepdim=True))
        trial = evaluated(weights + move)
        gain, size = ((part * picked).reshape(batch, -1).sum(1) for part in (gains, sizes))
        curvature = curvature.lerp(((gain - trial[0] + value) / size).nan_to_num(0, 0, 0).clamp_min(0), SMOOTHING)
        tried = tried | picked.any(-1)
        weights, value, gradient = choose(
            trial[0] > value + LEAST_GAIN, (weights + move, *trial), (weights, value, gradient)
        )
    changed = (squared(weights - network.static.rows(layout.of_end(variables, prefix)).mT) > 0).flatten(1).any(1)
    return choose(changed, layout.with_weights(variables, prefix, weights), variables)


@torch.no_grad()
def moved(goal: Goal, data: SearchData, found: Found) -> tuple[Tensor, Tensor]:
    """The samples for which some move gained, and their variables."""
    variables = found.variables
    for prefix, network in data.space.layout.ends.items():
        variables = _moved_end(goal, data, found, variables, prefix) if network.discrete else variables
    rows = (variables != found.variables).flatten(1).any(1).nonzero()[:, 0]
    return rows, variables[rows]
