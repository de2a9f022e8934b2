"""`bound`: a proven ceiling on the rate, with its gradient.

Users who pool their antennas are one link with all the streams, and can only gain. With the users
sorted by weight, the weighted sum is Σ_k (weight_k - weight_k+1) · (the sum rate of the first k),
and each such sum is at most the pooled link's water-filling bound.
"""

import torch
from torch import Tensor

from torchhybrid.engine.gradients import budget_term
from torchhybrid.engine.normalised import Links
from torchhybrid.engine.robust import best_split, split_budgets
from torchhybrid.ops.autograd import recording, tangent
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.loop import detach
from torchhybrid.ops.rate import NATS_PER_BIT, information
from torchhybrid.ops.waterfilling import Filling, fill


def _pooled(channel: Tensor, budgets: Budgets, streams: int, optimum: Filling | None = None) -> Tensor:
    """The bound of one link [batch] in bits, with the envelope theorem's gradient."""
    optimum = detach(optimum or fill(channel.detach(), detach(budgets), streams))
    bits = optimum.ceiling / NATS_PER_BIT
    if recording(channel, budgets.leaks, budgets.ridge):
        free = tangent(information(channel @ optimum.precoder))
        bits = bits + free - budget_term(budgets, optimum.precoder, optimum.multipliers)
    return bits.mean(1)


def ceiling(
    links: Links, whitened: Tensor, budgets: Budgets, streams: int, optimum: Filling | None, robust: bool
) -> Tensor:
    """[batch]. `budgets` are those for all users pooled, and `optimum` their solution, if it is known."""
    users = links.weights.shape[-1]
    weights, order = links.weights.sort(descending=True, stable=True)
    total = weights[:, -1] * _pooled(whitened, budgets, users * streams, optimum)
    if users == 1:
        return total
    steps = -weights.diff()
    wanted = (steps > 0).any(0) | recording(weights)
    channels = whitened.unflatten(2, (users, whitened.shape[2] // users)).take_along_dim(
        order[:, None, :, None, None], 2
    )
    for count in (wanted.nonzero()[:, 0] + 1).tolist():
        channel = channels[:, :, :count].flatten(2, 3)
        own = split_budgets(links, best_split(links, channel, count * streams)) if robust else budgets
        total = torch.addcmul(total, steps[:, count - 1], _pooled(channel, own, count * streams))
    return total
