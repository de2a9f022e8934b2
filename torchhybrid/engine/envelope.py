"""Gradients of the optimum, without the iterations: the Lagrangian's, with the design held fixed.

Each function returns zeros that carry a gradient, to be added to a value.
"""

import torch
from torch import Tensor

from torchhybrid.engine.normalised import Links
from torchhybrid.ops.budgets import Budgets, soft_fullest
from torchhybrid.ops.linalg import safe_reciprocal, tangent, whiten
from torchhybrid.ops.rate import NATS_PER_BIT, combined_rate, information
from torchhybrid.ops.waterfilling import Filling
from torchhybrid.solvers.base import Stage, Task
from torchhybrid.solvers.baseband import fill_behind


def bound_slope(links: Links, budgets: Budgets, optimum: Filling) -> Tensor:
    digital = optimum.precoder.detach()
    free = tangent(information(whiten(links.channel @ digital, links.jammer)))
    return free - _price_of_change(budgets, digital, optimum.prices)


def budget_slope(task: Task, budgets: Budgets, precoder: Stage, combiner: Stage, sent: Tensor) -> Tensor:
    """What the budgets add to the gradient of the rate of the normalised precoder `sent`."""
    return -_price_of_change(budgets, sent, _prices(task, precoder, combiner, sent))


def _price_of_change(budgets: Budgets, precoder: Tensor, prices: Tensor) -> Tensor:
    """Zero, with the gradient of Σ λ_j usage_j in bits: the envelope theorem's second term."""
    return (prices * tangent(budgets.usage(precoder))).sum(-1) / NATS_PER_BIT


@torch.no_grad()
def _prices(task: Task, precoder: Stage, combiner: Stage, sent: Tensor) -> Tensor:
    """The multipliers of the best baseband behind the design's analog stages.

    They are scaled to the design's own gain from more power, which changes nothing at an optimum,
    and elsewhere keeps the gradient true to a change of units.
    """
    usage = task.problem.budgets.usage(sent)
    one_chain = precoder.analog is not None and task.tx.chains == 1
    prices = soft_fullest(usage)[1] if one_chain else fill_behind(task, precoder.analog, combiner.analog).prices
    signal, matrix, jammer = task.problem.channel @ sent, combiner.matrix, task.problem.jammer
    louder, softer = (combined_rate(signal * (1 + step) ** 0.5, matrix, jammer) for step in (1e-4, -1e-4))
    slope = (louder - softer) * NATS_PER_BIT / 2e-4
    return prices * (slope * safe_reciprocal((prices * usage).sum(-1)))[..., None]
