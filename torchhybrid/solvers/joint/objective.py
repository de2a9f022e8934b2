"""The true rate as a function of both ends' phases: its value, gradient and a preconditioner.

The baseband is solved exactly at every point, so the gradient is that of the Lagrangian with the
baseband and the multipliers held fixed. Phases travel as one vector [batch, variables], chain by
chain, the transmitter first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.ops.blends import Link, search_blend
from torchhybrid.ops.budgets import soft_fullest, stack_costs
from torchhybrid.ops.linalg import DOUBLE, energy, inverse_root, regular_gram, shifted, squared, trace
from torchhybrid.ops.phases import Shifters, phasor
from torchhybrid.solvers.base import Ends, Task


class Landscape(NamedTuple):
    links: Tensor  # [batch, subcarrier, rx + users · primary rx, tx]: H above every G_j
    jammer: Tensor
    ridge: Tensor
    tx: Shifters
    rx: Shifters
    streams: int
    primary_rx: int

    @staticmethod
    def of(task: Task, dtype: torch.dtype) -> "Landscape":
        channel, jammer, _, budgets = task.problem
        links = torch.cat([channel.to(dtype), budgets.leaks.flatten(2, 3).to(dtype)], 2)
        return Landscape(links, jammer.to(dtype), budgets.ridge, task.tx, task.rx, task.streams, budgets.leaks.shape[3])

    def split(self, vector: Tensor) -> Ends:
        """A vector as [batch, chains, antennas] for each end."""
        tx, rx = vector.tensor_split([self.tx.chains * self.tx.antennas], -1)
        return Ends(tx.unflatten(-1, (self.tx.chains, -1)), rx.unflatten(-1, (self.rx.chains, -1)))

    def analog(self, phases: Tensor) -> Ends:
        ends = zip(self.split(phasor(phases)), (self.tx, self.rx), strict=True)
        return Ends(*(rows.mT if end.mask is None else rows.mT * end.mask for rows, end in ends))


def flatten(tx: Tensor, rx: Tensor) -> Tensor:
    """Two matrices [..., antennas, chains] as one vector."""
    return torch.cat([tx.mT.flatten(-2), rx.mT.flatten(-2)], -1)


class Point(NamedTuple):
    phases: Tensor
    value: Tensor  # [batch], nats, with the baseband inside every budget
    gradient: Tensor
    weights: Tensor  # [batch, subcarrier, budgets], the blend, which warm-starts the next point
    vectors: Tensor  # the eigenvectors, likewise
    prices: Tensor  # the multipliers
    usage: Tensor
    tx_load: Tensor  # [batch, chains]: how much each chain's phases matter
    rx_load: Tensor


def eigh_waits(device: torch.device) -> bool:
    return device.type != "cpu"


def evaluate_phases(landscape: Landscape, phases: Tensor, near: Point | None = None) -> Point:
    """Given a point `near` by, one Newton step from its multipliers replaces the full search."""
    weights, steps = (None, None) if near is None else (near.weights, 1)
    vectors = near.vectors if near is not None and eigh_waits(phases.device) else None
    links, jammer, ridge = landscape.links, landscape.jammer, landscape.ridge
    subcarriers, rows = links.shape[1:3]
    dtype, antennas, users = links.dtype, landscape.rx.antennas, (ridge.shape[-1], landscape.primary_rx)
    tx, rx = landscape.analog(phases)
    through = (links.flatten(1, 2) @ tx).unflatten(1, (subcarriers, rows))
    signal, leaked = through.tensor_split([antennas], 2)
    rx_adjoint = rx.mH.resolve_conj()[:, None]
    jammed = (rx_adjoint @ jammer).to(DOUBLE)

    # The chains x chains problem, in double precision: orthonormal at one end, white at the other.
    to_baseband = inverse_root(regular_gram(tx).to(DOUBLE)).mH[:, None]
    noise = regular_gram(rx).to(DOUBLE)[:, None] + jammed @ jammed.mH
    whitener = inverse_root(shifted(noise, 1e-15 * trace(noise)))
    white = whitener @ (rx_adjoint @ signal).to(DOUBLE) @ to_baseband
    leaks = (leaked.to(DOUBLE) @ to_baseband).unflatten(2, users)
    grams = leaks.mH @ leaks if users[0] else ridge.new_zeros((*ridge.shape, tx.shape[-1], 1))
    costs, one_chain = stack_costs(grams, ridge), landscape.tx.chains == 1
    if one_chain:
        weights, steps = soft_fullest(costs.real[..., 0, 0])[1].clamp_min(1e-12), 0
    probe = search_blend(Link(white.mH, costs, vectors), landscape.streams, weights, steps)
    directions, gains, powers, vectors, level = probe.solution
    excess = soft_fullest(probe.usage)[0] if one_chain else probe.usage.amax(-1, keepdim=True).clamp_min(1)
    value = (gains * powers / excess).log1p().sum(-1).mean(1)
    prices = probe.weights / level[..., None]

    streams = directions * powers.sqrt()[..., None, :]
    baseband = (to_baseband @ streams).to(dtype)
    matched = (whitener.mH @ (white @ streams)).to(dtype)
    errors = (1 + gains * powers).reciprocal()[..., None, :].to(dtype)
    combiner = rx[:, None] @ matched
    received, heard = (through @ baseband).tensor_split([antennas], 2)
    charged = heard.unflatten(2, users) * -prices[..., 1:, None, None].to(dtype)
    pull = torch.cat([combiner * errors, charged.flatten(2, 3)], 2) @ baseband.mH
    power_price = (prices[..., 0] + (prices[..., 1:] * ridge).sum(-1))[..., None, None].to(dtype)
    tx_slope = pull.flatten(1, 2).mH @ links.flatten(1, 2) - (power_price * baseband @ baseband.mH).sum(1) @ tx.mH
    missed = received - combiner - jammer @ (jammed.mH.to(dtype) @ matched)
    rx_slope = ((matched * errors) @ missed.mH).sum(1)
    gradient = flatten((tx_slope.mT * tx).imag, (rx_slope.mT * rx).imag) * (-2 / subcarriers)
    tx_load, rx_load = squared(baseband).sum(-1).mean(1), (squared(matched) * errors.real).sum(-1).mean(1)
    return Point(phases, value, gradient, probe.weights, vectors, prices, probe.usage / excess, tx_load, rx_load)


class Metric(NamedTuple):
    """For each chain f of one end, the inverse of scale · Re(diag(f)^H (I + V^H V) diag(f))."""

    stiff: Tensor  # C [batch, chains, rows, antennas], float32, with inverse ∝ I - C^T C
    gain: Tensor  # [batch, chains, antennas]; 0 for a phase that may not move

    @staticmethod
    def of(analog: Tensor, free: Tensor, factor: Tensor, scale: Tensor) -> "Metric":
        if factor.shape[-2] > factor.shape[-1]:
            factor = torch.linalg.qr(factor, mode="r").R
        # float32 cannot hold a larger spread of curvatures than this.
        factor = factor * (1e6 / energy(factor).clamp_min(1e6)).sqrt()[:, None, None]
        turned = factor[:, None] * (analog.mT * free)[:, :, None]
        rows = torch.cat([turned.real, turned.imag], -2).double()
        stiff = inverse_root(shifted(rows @ rows.mT, 1.0)) @ rows
        scale = scale.maximum(1e-2 * scale.mean(-1, keepdim=True)).clamp_min(1e-30)
        return Metric(stiff.float(), free / (2 * scale.float()[..., None]))

    def __call__(self, slope: Tensor) -> Tensor:
        slope = slope * (self.gain > 0)
        if self.stiff.shape[-2]:
            row = slope[..., None, :]
            slope = slope - 0.99999 * ((row @ self.stiff.mT) @ self.stiff)[..., 0, :]
        return slope * self.gain


def metrics(landscape: Landscape, point: Point, free: Tensor) -> tuple[Metric, Metric]:
    """Gauss-Newton curvature: the blend of the budgets at the transmitter, and Q at the receiver."""
    (tx, rx), (tx_free, rx_free) = landscape.analog(point.phases), landscape.split(free)
    prices, subcarriers = point.prices, landscape.links.shape[1]
    base = (prices[..., 0] + (prices[..., 1:] * landscape.ridge).sum(-1)).mean(1).clamp_min(1e-60)
    base = base + 0.01 * prices.sum(-1).mean(1)
    shares = (prices[..., 1:] / (subcarriers * base[:, None, None])).sqrt().to(tx.real.dtype)
    leaks = (
        landscape.links[:, :, landscape.rx.antennas :] * shares.repeat_interleave(landscape.primary_rx, -1)[..., None]
    )
    jammer = landscape.jammer.mH.flatten(1, 2) / subcarriers**0.5
    unit = point.value.clamp_min(1e-60)[:, None]
    return (
        Metric.of(tx, tx_free, leaks.flatten(1, 2), point.tx_load * base[:, None] / unit),
        Metric.of(rx, rx_free, jammer, point.rx_load / unit),
    )
