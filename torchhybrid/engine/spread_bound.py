"""The ceiling of one link under further budgets, such as limits on single antennas,
 or under budgets over a whole band.

Under any blend M = diag(d) + Σ w_j G_j^H G_j of all the budgets, water-filling over the eigenvalues of
H M⁻¹ H^H is a ceiling; under band budgets, over those of all subcarriers at once. There are too many
antennas for Newton's method, so each weight is multiplied by a power of its usage, and the lowest value is kept.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.autograd import recording
from torchhybrid.ops.blends import strongest, water_fill
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.linalg import identity_plus_gram_root, safe_reciprocal, spectrum
from torchhybrid.ops.loop import choose, detach, iterate
from torchhybrid.ops.rate import NATS_PER_BIT
from torchhybrid.problem.limits import Limits, further_diagonal

ROUNDS, CHECK_EVERY = 120, 6
FIRST_EXPONENT, MOST_EXPONENT, STEADY, SWINGING = 0.5, 30.0, 1.3, 0.4
LONGEST_MOVE = 2  # of a weight's log
WEIGHT_FLOOR = 1e-9  # keeps M definite
GAP = 1e-4  # the share by which a budget may be overdrawn, when a sample stops


class _Link(NamedTuple):
    channel: Tensor  # [batch, subcarrier, rx, tx], whitened
    budgets: Budgets
    further: tuple[Any, ...]


class _Dual(NamedTuple):
    weights: Tensor  # [batch, subcarrier or 1, budgets]
    nats: Tensor  # [batch, subcarrier or 1]
    usage: Tensor


class _State(NamedTuple):
    dual: _Dual
    exponent: Tensor


def _dual(link: _Link, weights: Tensor, streams: int) -> _Dual:
    leaks, (_, subcarriers, primaries, _, _) = link.budgets.leaks, link.budgets.leaks.shape
    quadratic, rest = weights.tensor_split([1 + primaries], -1)
    scale = (link.budgets.identity_weight(quadratic)[..., None] + further_diagonal(link.further, rest)).rsqrt()[
        ..., None, :
    ]
    channel = steered = link.channel * scale
    if primaries:  # the Woodbury identity
        factor = (leaks * quadratic[..., 1:].sqrt()[..., None, None]).flatten(2, 3) * scale
        white = torch.linalg.solve_triangular(identity_plus_gram_root(factor.mH).mH, factor, upper=False)
        steered = channel - channel @ white.mH @ white
    values, vectors = spectrum(steered @ channel.mH)
    gains = strongest(values, streams)
    group = subcarriers // weights.shape[1]  # the subcarriers that share a water level
    ordered, order = gains.reshape(*weights.shape[:2], group * gains.shape[-1]).sort(descending=True)
    filled = water_fill(ordered, group)[0]
    nats = (ordered * filled).log1p().sum(-1) / group
    with torch.no_grad():
        powers = torch.zeros_like(filled).scatter(-1, order, filled).view_as(gains)
        precoder = (
            (steered * scale).mH @ vectors[..., :streams] * (powers * safe_reciprocal(gains)).sqrt()[..., None, :]
        )
        usage = [budget.usage(precoder) for budget in (link.budgets, *link.further)]
    return _Dual(weights, nats, torch.cat(usage, -1).unflatten(1, (weights.shape[1], group)).mean(2))


def spread_ceiling(channel: Tensor, budgets: Budgets, limits: Limits, streams: int, multipliers: Tensor) -> Tensor:
    """[batch, subcarrier or 1] in bits, with the envelope gradient. The search starts from the plain `multipliers`."""
    link = _Link(channel, budgets, limits.further)

    def step(link: _Link, state: _State, _: int) -> _State:
        old, exponent = state
        moves = (exponent[..., None] * old.usage.clamp_min(DOUBLE_FLOOR).log()).clamp(-LONGEST_MOVE, LONGEST_MOVE)
        weights = (old.weights * moves.exp()).clamp_min(WEIGHT_FLOOR)
        new = _dual(link, weights / weights.sum(-1, keepdim=True), streams)
        lower = new.nats <= old.nats
        return _State(
            choose(lower, new, old), (exponent * torch.where(lower, STEADY, SWINGING)).clamp_max(MOST_EXPONENT)
        )

    with torch.no_grad():
        weights = multipliers.mean(1, keepdim=True) if limits.band else multipliers
        weights = weights * safe_reciprocal(weights.sum(-1, keepdim=True)) + GAP
        for count in (budget.traces().shape[-1] for budget in limits.further):
            weights = torch.cat([weights, weights.new_full((*weights.shape[:2], count), 1 / count)], -1)
        first = _dual(detach(link), weights / weights.sum(-1, keepdim=True), streams)
        state = _State(first, torch.full_like(first.nats, FIRST_EXPONENT))
        lowest = iterate(
            step,
            lambda _, s: (s.dual.usage < 1 + GAP).flatten(1).all(1),
            detach(link),
            state,
            range(ROUNDS),
            CHECK_EVERY,
        )[0].dual
    wanted = recording(channel, budgets.leaks, budgets.loading, *(budget.traces() for budget in limits.further))
    return (_dual(link, lowest.weights, streams) if wanted else lowest).nats / NATS_PER_BIT
