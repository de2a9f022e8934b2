"""Every design as a smooth function of free variables, in which the usual objectives are well conditioned.

With A = F_RF and a blend M of the budgets, T makes the cost white: T^H A^H M A T = I. Then

    C = the rows e^(a_s) y_s^H L_u⁻¹ W_u^H H_u A T, one for each stream s of each user u
    D = (I + C^H C)⁻¹ C^H with unit columns: the dual uplink's MMSE filters
    F = A T (D + (I + C^H C)^(-1/2) Z) diag(e^a)

where L_u whitens user u's noise. D follows the phases, so the nulls between users and towards the
primaries move with them. Z reaches every other precoder, in steps that shrink where a user would hear them.

The variables [batch, 1, count] are the `Layout`'s (the phases, y in place of X, and any delays), then a, Z and the
blend's logits. With delays, A has a subcarrier axis.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.budgets import Budgets
from torchhybrid.ops.floors import DOUBLE_FLOOR, GRAM_ROUNDING, POWER_FLOOR
from torchhybrid.ops.linalg import DOUBLE, diagonal, identity, inverse_root, shifted, squared, trace
from torchhybrid.ops.phases import Shifters
from torchhybrid.ops.rate import NATS_PER_BIT
from torchhybrid.solvers.base import Ends, Problem
from torchhybrid.solvers.uplink.layout import Layout

DEFINITE_WEIGHT = 1e-10  # of each budget in the blend, which must stay definite
COST_LOADING = 1e-11  # of its trace, so that the cost of coinciding analog columns is invertible


class Variables(NamedTuple):
    head: Tensor  # the `Layout`'s vector
    amplitudes: Tensor  # a [batch, subcarrier, all streams]
    shift: Tensor  # Z [batch, subcarrier, chains, all streams, real and imaginary]
    logits: Tensor  # [batch, subcarrier, budgets]

    def packed(self) -> Tensor:
        return torch.cat([part.flatten(1) for part in self], 1)[:, None]


class Space(NamedTuple):
    links: Tensor  # [batch, subcarrier, rows, tx]: the users' antennas; for a hybrid end, above every primary's
    interference: Tensor | None  # [batch, subcarrier, user, rx, columns], before hybrid combiners
    budgets: Budgets
    antennas: Tensor | None  # [batch, 1, tx], each one's limit, which is a budget of the blend too
    analog: Tensor | None  # a given F_RF, which has no variables
    layout: Layout

    @staticmethod
    def of(
        problem: Problem,
        tx: Shifters | None,
        rx: Shifters | None,
        streams: int,
        analog: Tensor | None,
        antennas: Tensor | None,
    ) -> "Space":
        """An end given as None has no phases to find."""
        digital = tx is None and analog is None
        links = problem.channel if rx else problem.whitened
        links = links if digital else torch.cat([links, problem.budgets.leaks.flatten(2, 3)], 2)
        interference = problem.by_user(problem.interference) if rx and problem.interference.shape[-1] else None
        return Space(
            links, interference, problem.budgets, antennas, analog, Layout.of(problem, tx, rx, streams, DOUBLE)
        )

    def blended(self, blend: Tensor) -> tuple[Tensor, Tensor]:
        """M = diag(d) + Σ w_j G_j^H G_j, as d [batch, subcarrier, tx or 1] and w [batch, subcarrier, primaries]."""
        quadratic, each = blend.tensor_split([1 + self.layout.primaries[0]], -1)
        base = self.budgets.identity_weight(quadratic)[..., None]
        return base if self.antennas is None else base + each / self.antennas, quadratic[..., 1:]

    @property
    def chains(self) -> int:
        if self.layout.tx:
            return self.layout.tx.chains
        return (self.links if self.analog is None else self.analog).shape[-1]

    def unpacked(self, vector: Tensor) -> Variables:
        subcarriers, users, _, streams = self.layout.basebands
        shapes = [
            (
                1,
                self.layout.undelayed
                + (self.layout.delaying.delayers.count * self.chains if self.layout.delaying else 0),
            ),
            (subcarriers, users * streams),
            (subcarriers, self.chains, users * streams, 2),
            (subcarriers, 1 + self.layout.primaries[0] + (0 if self.antennas is None else self.antennas.shape[-1])),
        ]
        parts = vector[:, 0].split([math.prod(shape) for shape in shapes], 1)
        return Variables(*(part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)))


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

    analog: Ends  # behind delayers, the phases at the carrier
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


def frame_of(space: Space, variables: Variables) -> Frame:
    layout = space.layout
    analog = replace(layout, delaying=None).analog(variables.head) if layout.phases else Ends(None, None)
    analog = analog if space.analog is None else analog._replace(tx=space.analog)
    blend = variables.logits.softmax(-1) + DEFINITE_WEIGHT
    (base, weights), nulls = space.blended(blend), None
    network = analog.tx
    if (turns := layout.turns(variables.head)) is not None and network is not None:
        network = network[:, None] * turns.mT
    if network is not None:
        network = network if network.ndim == 4 else network[:, None]
        links = _through(space.links, network)
        channel, leaks = links.tensor_split([layout.receivers], 2)
        leaks = (leaks.unflatten(2, layout.primaries) * weights[..., None, None].sqrt()).flatten(2, 3)
        power = (
            base[..., None] * (network.mH @ network)
            if base.shape[-1] == 1
            else network.mH @ (base[..., None] * network)
        )
        cost = power + leaks.mH @ leaks
        root = inverse_root(shifted(cost, COST_LOADING * trace(cost.detach()) + DOUBLE_FLOOR)).mH
        channel = channel @ root
    else:
        root = base.rsqrt()[..., None]
        channel = space.links * root.mT
        if layout.primaries[0]:
            nulls = Damping.of((space.budgets.leaks * weights[..., None, None].sqrt()).flatten(2, 3) * root.mT)
            channel = nulls.after(channel)
    channel, noise_root = channel.unflatten(2, (layout.basebands[1], -1)), None
    if analog.rx is not None:
        rows = analog.rx.mH.unflatten(0, (len(channel), 1, layout.basebands[1]))
        noise = rows @ rows.mH
        if space.interference is not None:
            heard = rows @ space.interference
            noise = noise + heard @ heard.mH
        noise_root = inverse_root(noise * layout.rx_loading)
        channel = noise_root @ (rows @ channel)
    return Frame(analog, network, blend, channel, root, nulls, noise_root)


def _baseband(frame: Frame, white: Tensor) -> Tensor:
    if frame.analog.tx is not None:
        return frame.root @ white
    return frame.root * (white if frame.nulls is None else frame.nulls.times(white))


def realise(space: Space, vector: Tensor) -> Realised:
    variables = space.unpacked(vector)
    frame, amplitudes = frame_of(space, variables), variables.amplitudes.exp()
    filters = space.layout.baseband(variables.head).mH
    rows = (filters * frame.channel if filters.shape[-1] == 1 else filters @ frame.channel).flatten(2, 3)
    uplink = Damping.of(rows * amplitudes[..., None])
    directions = uplink.rows.mH @ (uplink.inverse.mH @ uplink.inverse)
    directions = directions * (squared(directions).sum(-2, keepdim=True) + POWER_FLOOR).rsqrt()
    white = (directions + uplink.times(torch.complex(*variables.shift.unbind(-1)))) * amplitudes[..., None, :]
    baseband = _baseband(frame, white)
    precoder = baseband if frame.network is None else frame.network @ baseband
    received = (frame.channel.flatten(2, 3) @ white).unflatten(2, frame.channel.shape[2:4])
    return Realised(frame, white, baseband, precoder, received)


def user_rates(received: Tensor) -> Tensor:
    """[batch, user] in bits behind MMSE filters, the mean over subcarriers."""
    users, chains, columns = received.shape[2:]
    own = identity(users, received.real).repeat_interleave(columns // users, 1)[:, None]
    if chains == 1:
        powers = squared(received)
        nats = ((powers * own).sum((-2, -1)) / (1 + (powers * (1 - own)).sum((-2, -1)))).log1p()
    else:
        heard = torch.stack([received, received * (1 - own)]) if users > 1 else received[None]
        heard = heard if chains <= columns else heard.mH
        gram = heard @ heard.mH
        lower = torch.linalg.cholesky_ex(shifted(gram, 1 + GRAM_ROUNDING * trace(gram.detach()))).L
        halves = diagonal(lower).log().sum(-1)
        nats = 2 * (halves[0] - halves[1] if users > 1 else halves[0])
    return nats.mean(1) / NATS_PER_BIT
