"""Every design as a smooth function of free variables, in which the usual objectives are well conditioned.

With A = F_RF and a blend M of the budgets, T makes the cost white: T^H A^H M A T = I. Then

    C = the rows e^(a_s) y_s^H L_u⁻¹ W_u^H H_u A T, one for each stream s of each user u
    D = (I + C^H C)⁻¹ C^H with unit columns: the dual uplink's MMSE filters
    F = A T (D + (I + C^H C)^(-1/2) Z) diag(e^a)

where L_u whitens user u's noise. D follows the phases, so the nulls between users and towards the
primaries move with them. Z reaches every other precoder, in steps that shrink where a user would hear them.

The variables are the dual uplink's, with y in place of X, and then
the `amplitudes` a, the `shift` Z and the blend's `logits`.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhybrid.analog.network import Network
from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.floors import DOUBLE_FLOOR, GRAM_ROUNDING, POWER_FLOOR
from torchhybrid.ops.linalg import DOUBLE, identity, inverse_root, shifted, squared, trace
from torchhybrid.ops.variables import Blocks
from torchhybrid.problem.limits import further_diagonal
from torchhybrid.solvers.base import Ends, Problem
from torchhybrid.solvers.uplink.layout import Layout

DEFINITE_WEIGHT = 1e-10  # of each budget in the blend, which must stay definite
COST_LOADING = 1e-11  # of its trace, so that the cost of coinciding analog columns is invertible


class Space(NamedTuple):
    links: Tensor  # [batch, subcarrier, rows, tx]: the users' antennas; for a hybrid end, above every primary's
    interference: Tensor | None  # [batch, subcarrier, user, rx, columns], before hybrid combiners
    budgets: Budgets
    further: tuple[Any, ...]  # the other budgets of the blend
    given: Tensor | None  # an F_RF that has no variables
    layout: Layout

    @staticmethod
    def of(
        problem: Problem,
        tx: Network | None,
        rx: Network | None,
        streams: int,
        given: Tensor | None,
        further: tuple[Any, ...],
    ) -> "Space":
        """An end given as None has no phases to find."""
        links = problem.channel if rx else problem.whitened
        chains = tx.chains if tx else (links if given is None else given).shape[-1]
        links = links if tx is None and given is None else torch.cat([links, problem.budgets.leaks.flatten(2, 3)], 2)
        interference = problem.by_user(problem.interference) if rx and problem.interference.shape[-1] else None
        layout, subcarriers, columns = (
            Layout.of(problem, tx, rx, streams, DOUBLE),
            links.shape[1],
            problem.users * streams,
        )
        budgets = 1 + layout.primaries[0] + sum(budget.traces().shape[-1] for budget in further)
        own = {
            "amplitudes": (subcarriers, columns),
            "shift": (subcarriers, chains, columns, 2),
            "logits": (subcarriers, budgets),
        }
        layout = replace(layout, blocks=Blocks(layout.blocks.shapes | own))
        return Space(links, interference, problem.budgets, further, given, layout)

    def blended(self, blend: Tensor) -> tuple[Tensor, Tensor]:
        """M = diag(d) + Σ w_j G_j^H G_j, as d [batch, subcarrier, tx or 1] and w [batch, subcarrier, primaries]."""
        quadratic, rest = blend.tensor_split([1 + self.layout.primaries[0]], -1)
        base = self.budgets.identity_weight(quadratic)[..., None]
        return base + further_diagonal(self.further, rest) if self.further else base, quadratic[..., 1:]


class Damping(NamedTuple):
    """R = I - V^H L^(-H) (L + I)⁻¹ V for L L^H = I + V V^H. Then R R^H = (I + V^H V)⁻¹, from small matrices."""

    rows: Tensor  # V
    inverse: Tensor  # L⁻¹
    middle: Tensor  # L^(-H) (L + I)⁻¹

    @staticmethod
    def of(rows: Tensor) -> "Damping":
        gram = rows @ rows.mH
        eye = identity(gram.shape[-1], gram)
        lower = torch.linalg.cholesky_ex(shifted(gram, 1 + GRAM_ROUNDING * trace(gram.detach()))).L
        inverse = torch.linalg.solve_triangular(lower, eye, upper=False)
        return Damping(rows, inverse, torch.linalg.solve_triangular(lower + eye, inverse.mH, upper=False, left=False))

    def times(self, matrix: Tensor) -> Tensor:
        return matrix - self.rows.mH @ (self.middle @ (self.rows @ matrix))

    def after(self, matrix: Tensor) -> Tensor:
        return matrix - (matrix @ self.rows.mH) @ self.middle @ self.rows


class Frame(NamedTuple):
    """The link in coordinates where the blended cost and each user's noise are white."""

    rows: Ends  # of the ends that have variables
    network: Tensor | None  # A [batch, subcarrier or 1, tx, chains]
    blend: Tensor
    channel: Tensor  # L_u⁻¹ W_u^H H_u A T [batch, subcarrier, user, receive chains, chains]
    root: Tensor  # T; for a digital end, T = diag(root) R with the R of `nulls`
    nulls: Damping | None
    noise_root: Tensor | None  # L_u⁻¹


class Realised(NamedTuple):
    frame: Frame
    white: Tensor  # T⁻¹ F_BB
    baseband: Tensor
    precoder: Tensor
    received: Tensor  # [batch, subcarrier, user, receive chains, all streams], over white noise


def _through(links: Tensor, network: Tensor) -> Tensor:
    if network.shape[1] > 1:
        return links @ network
    return (links.flatten(1, 2) @ network[:, 0]).unflatten(1, links.shape[1:3])


def frame_of(space: Space, variables: Tensor) -> Frame:
    layout = space.layout
    ends, blend = layout.rows(variables), layout.blocks.view(variables, "logits").softmax(-1) + DEFINITE_WEIGHT
    (base, weights), nulls, network = space.blended(blend), None, ends.tx.mT if layout.tx else space.given
    if network is not None:
        network = network if network.ndim == 4 else network[:, None]
        links = _through(space.links, network)
        channel, leaks = links.tensor_split([layout.receivers], 2)
        leaks = (leaks.unflatten(2, layout.primaries) * weights[..., None, None].sqrt()).flatten(2, 3)
        cost = network.mH @ (base[..., None] * network) + leaks.mH @ leaks
        root = inverse_root(shifted(cost, COST_LOADING * trace(cost.detach()) + DOUBLE_FLOOR)).mH
        channel = channel @ root
    else:
        root = base.rsqrt()[..., None]
        channel = space.links * root.mT
        if layout.primaries[0]:
            nulls = Damping.of((space.budgets.leaks * weights[..., None, None].sqrt()).flatten(2, 3) * root.mT)
            channel = nulls.after(channel)
    channel, noise_root = channel.unflatten(2, (layout.sizes.users, -1)), None
    if ends.rx is not None:
        rows = ends.rx[:, None]
        noise = rows @ rows.mH
        if space.interference is not None:
            heard = rows @ space.interference
            noise = noise + heard @ heard.mH
        noise_root = inverse_root(noise * layout.rx_loading)
        channel = noise_root @ (rows @ channel)
    return Frame(ends, network, blend, channel, root, nulls, noise_root)


def _baseband(frame: Frame, white: Tensor) -> Tensor:
    if frame.network is not None:
        return frame.root @ white
    return frame.root * (white if frame.nulls is None else frame.nulls.times(white))


def realise(space: Space, variables: Tensor) -> Realised:
    frame, view = frame_of(space, variables), partial(space.layout.blocks.view, variables)
    filters, amplitudes = space.layout.baseband(variables).mH, view("amplitudes").exp()
    rows = (filters * frame.channel if filters.shape[-1] == 1 else filters @ frame.channel).flatten(2, 3)
    uplink = Damping.of(rows * amplitudes[..., None])
    directions = uplink.rows.mH @ (uplink.inverse.mH @ uplink.inverse)
    directions = directions * (squared(directions).sum(-2, keepdim=True) + POWER_FLOOR).rsqrt()
    white = (directions + uplink.times(torch.complex(*view("shift").unbind(-1)))) * amplitudes[..., None, :]
    baseband = _baseband(frame, white)
    precoder = baseband if frame.network is None else frame.network @ baseband
    received = (frame.channel.flatten(2, 3) @ white).unflatten(2, frame.channel.shape[2:4])
    return Realised(frame, white, baseband, precoder, received)
