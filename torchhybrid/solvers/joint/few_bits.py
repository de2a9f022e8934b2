"""Phases on a grid: pinned to it in rounds, then improved by an annealed search over single shifters.

With the other columns, the other end and the blend held fixed, the rate is a sum of logarithms of
quadratic forms in one analog column a,

    Σ_f c_f log(base_f + Σ_r σ_fr |y_r|²),  y = U a,

so every level of one shifter is scored at once, and changing it only moves y.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchhybrid.analog.network import Network, weights_of
from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.linalg import DOUBLE, diagonal, identity, inverse_root, pad, shifted, trace
from torchhybrid.ops.phases import phasor
from torchhybrid.runtime.backend import twinned
from torchhybrid.solvers.base import Ends, Task
from torchhybrid.solvers.uplink.ascent import Ascent, Guess, higher
from torchhybrid.solvers.uplink.layout import Uplink
from torchhybrid.solvers.uplink.objective import UplinkEvaluation, downlink_baseband, evaluate_uplink

STAY = 1e-12  # nats in favour of a shifter's present level, so that rounding moves none
COLUMN_LOADING, MARGIN = 1e-10, 1e-7  # keep the other columns' Gram matrix and p positive when a column repeats another
MAX_LEVELS = 8  # of a finer grid, only the nearest are tried
ANTENNAS_IN_TURN = 128  # on a larger array one shifter hardly affects another, so several move at once
FIRST_TEMPERATURE = {1: 0.05, 2: 0.015}  # nats, at 64 antennas
FINE_TEMPERATURE = 0.002
COLD_SWEEPS = 3  # the last ones are greedy


class End(NamedTuple):
    """The rate as one end sees it: that of `link` A against the cost A^H (base · I + V^H V) A."""

    base: Tensor  # [batch, subcarrier]
    factor: Tensor  # V [batch, subcarrier, rows, antennas]
    link: Tensor  # [batch, subcarrier, streams, antennas]
    weights: Tensor | None  # [batch, 1, streams] if each stream is received apart
    turns: Tensor | None = None  # the delays' factors on A^T, [batch, subcarrier, chains, antennas]


class Forms(NamedTuple):
    rows: Tensor  # U [batch, subcarrier, rows, antennas]
    signs: Tensor  # σ [batch, subcarrier, rows, forms]
    base: Tensor  # [batch, subcarrier, 1, forms]
    coefficients: Tensor  # c [batch, 1, forms]


def column_forms(end: End, others: Tensor, wired: int) -> Forms:
    """The forms for one column, beside the columns `others` [batch, subcarrier or 1, antennas, chains - 1].

    With M the cost, p = a^H M a less what the others span, and g = link · (a less its projection on
    them), the rate rises by log(q / p), where q = p + g^H E g and E is the others' error matrix. A
    stream that is received apart has the error E_ss - |(E g)_s|² / q.
    """
    base, streams = end.base[..., None, None], end.link.shape[-2]
    costed = base * others.mH + (end.factor @ others).mH @ end.factor
    gram = costed @ others
    root = inverse_root(shifted(gram, COLUMN_LOADING * trace(gram) + DOUBLE_FLOOR))
    spanned, seen = root @ costed, end.link @ others @ root.mH
    error_root = inverse_root(shifted(seen @ seen.mH, 1.0))
    residual = error_root @ (end.link - seen @ spanned)
    rows = [end.factor, spanned, residual]
    ones = torch.ones_like(base)
    p, q = (
        torch.cat(
            [(sign * ones).expand(-1, -1, block.shape[-2], -1) for sign, block in zip(signs, rows, strict=True)], -2
        )
        for signs in ((1, -1, 0), (1, -1, 1))
    )
    floor = base * wired * (1 + MARGIN)
    if end.weights is None:
        return Forms(
            torch.cat(rows, -2), torch.cat([q, p], -1), floor.expand(-1, -1, -1, 2), torch.cat([ones, -ones], -1)[:, 0]
        )
    errors = diagonal(error_root.mH @ error_root)[..., None, :]
    scales = torch.cat([ones, errors], -1)
    own = pad(-identity(streams, errors), (1, 0)).expand(*q.shape[:2], -1, -1)
    coefficients = torch.cat([end.weights.sum(-1, keepdim=True), -end.weights], -1)
    return Forms(
        torch.cat([*rows, error_root.mH @ residual], -2), torch.cat([q * scales, own], -2), floor * scales, coefficients
    )


def sweep_column(forms: Forms, column: Tensor, wired: Tensor, turns: Tensor, noise: Tensor) -> Tensor:
    """Each wired entry of `column` [batch, antennas] in turn takes the one of `turns` with the best score + noise."""
    batch, subcarriers = forms.rows.shape[:2]
    terms = (forms.rows * column[:, None, None]).flatten(0, 1).mT
    sums, terms = terms.sum(1, keepdim=True), terms[:, wired, None]
    signs, base = forms.signs.flatten(0, 1).repeat_interleave(2, 1), forms.base.flatten(0, 1)
    coefficients = (forms.coefficients / subcarriers).expand(-1, subcarriers, -1).flatten(0, 1)[..., None]
    changes, picks, size = (turns - 1)[:, None], [], -(-len(wired) // ANTENNAS_IN_TURN)
    for term, luck in zip(terms.split(size, 1), noise[wired].split(size), strict=True):
        trials = torch.addcmul(sums[:, None], term, changes).flatten(1, 2)
        values = torch.baddbmm(base, torch.view_as_real(trials).flatten(2).square(), signs)
        scores = torch.baddbmm(
            luck.view(-1, 1), values.clamp_min_(DOUBLE_FLOOR).log_(), coefficients, beta=1 / subcarriers
        )
        scores = scores.view(batch, subcarriers, *luck.shape)
        picks.append((scores.sum(1) if subcarriers > 1 else scores[:, 0]).argmax(-1))
        chosen = changes[picks[-1]].mT
        sums = torch.baddbmm(
            sums, chosen.repeat_interleave(subcarriers, 0) if subcarriers > 1 else chosen, term[:, :, 0]
        )
    return column.index_copy(1, wired, column[:, wired] * turns[torch.cat(picks, 1)])


class Grid(NamedTuple):
    """What the sweeps over one end's shifters share. It is made once, as each upload waits for a GPU."""

    turns: Tensor  # [levels], the factors that one shifter may be turned by; the first is 1
    wired: list[Tensor]  # each chain's antennas

    @staticmethod
    def of(network: Network, bits: int, device: torch.device) -> "Grid":
        every = torch.arange(network.antennas, device=device)
        return Grid(
            grid_turns(bits, device), [every[wired] if network.sparse else every for wired in network.wired(device).mT]
        )


def grid_turns(bits: int, device: torch.device) -> Tensor:
    count = min(2**bits, MAX_LEVELS)
    steps = (torch.arange(count, dtype=torch.float64, device=device) + count // 2) % count - count // 2
    return phasor(steps * (2 * math.pi / 2**bits))


def gumbel_noise(network: Network, heats: list[float], generator: torch.Generator, device: torch.device) -> Tensor:
    """[sweeps, chains, antennas, levels]. Adding it draws a level in proportion to exp(score / temperature).

    One draw serves the whole batch, so that a sample's place in it does not matter.
    """
    assert network.element.bits is not None
    first = FIRST_TEMPERATURE.get(network.element.bits, FINE_TEMPERATURE * min(4.0 ** (4 - network.element.bits), 1))
    shape = len(heats), network.chains, network.antennas, min(2**network.element.bits, MAX_LEVELS)
    uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    temperatures = torch.tensor(heats, dtype=torch.float64, device="cpu") * first * min(64 / network.antennas, 1)
    return (-(-uniform.log()).log() * temperatures[:, None, None, None]).to(device)


def sweep_end(end: End, analog: Tensor, grid: Grid, noise: Tensor | float = 0.0) -> Tensor:
    """One pass over all shifters, with `noise` [chains, antennas, levels] on the scores."""
    analog, (antennas, chains) = analog.to(DOUBLE, copy=True), analog.shape[-2:]
    noise = (noise + STAY * (grid.turns == 1).double()).expand(chains, antennas, -1)
    for chain, wired in enumerate(grid.wired):
        network = analog[:, None] if end.turns is None else analog[:, None] * end.turns.mT
        forms = column_forms(end, torch.cat([network[..., :chain], network[..., chain + 1 :]], -1), len(wired))
        if end.turns is not None:
            forms = forms._replace(rows=forms.rows * end.turns[:, :, chain, None])
        analog[..., chain] = sweep_column(forms, analog[..., chain], wired, grid.turns, noise[chain])
    return analog


def _transmit_end(task: Task, uplink: Uplink, at: UplinkEvaluation) -> End:
    """The dual uplink: the link is V^H W^H H, and the cost is the blend."""
    problem, (_, root, analog, _) = task.problem, at.receivers
    filters = at.baseband.mH if root is None or analog is None else at.baseband.mH @ root @ analog
    link = filters @ problem.by_user(problem.whitened if root is None else problem.channel)
    factor = problem.budgets.leaks * at.blend[..., 1:, None, None].sqrt()
    weights = uplink.weights if problem.users > 1 else None
    return End(
        problem.budgets.identity_weight(at.blend),
        factor.flatten(2, 3),
        link.flatten(2, 3),
        weights,
        uplink.layout.ends["tx."].turns(uplink.layout.of_end(at.variables, "tx.")),
    )


def _receive_end(signal: Tensor, interference: Tensor) -> End:
    """The downlink: the link is (H F)^H, and the cost is the covariance of noise and interference."""
    return End(torch.ones_like(signal[..., 0, 0].real), interference.mH, signal.mH, None)


@twinned("refine_combiner")
def refine_combiner(
    signal: Tensor, interference: Tensor, analog: Tensor, network: Network, bits: Iterable[int]
) -> Tensor:
    """One greedy sweep for each entry of `bits`, which sets the size of the steps of continuous shifters."""
    end, grid = _receive_end(signal, interference), Grid.of(network, 1, analog.device)
    for resolution in bits:
        analog = sweep_end(
            end, analog, grid._replace(turns=grid_turns(network.element.bits or resolution, analog.device))
        )
    return analog


class Pass(NamedTuple):
    """One sweep over one end."""

    grid: Grid
    noise: Tensor  # [chains, antennas, levels]


@twinned("sweep_ends")
def sweep_ends(task: Task, uplink: Uplink, guess: Guess, tx: Pass | None, rx: Pass | None) -> Tensor:
    """The variables after one pass over each few-bit end."""
    layout, (variables, blend) = uplink.layout, guess

    def packed(analog: Ends, baseband: Tensor) -> Tensor:
        known = layout.blocks.places["baseband"].stop  # the other variables are fixed
        return torch.cat([layout.pack(analog, baseband)[..., :known], variables[..., known:]], -1)

    at, analog = evaluate_uplink(uplink, variables, blend.weights), layout.analog(variables)
    analog = analog._replace(tx=weights_of(analog.tx))
    if tx and analog.tx is not None:
        analog = analog._replace(tx=sweep_end(_transmit_end(task, uplink, at), analog.tx, *tx))
    if rx and analog.rx is not None:
        at = evaluate_uplink(uplink, packed(analog, at.baseband), blend.weights)
        precoder = downlink_baseband(uplink, at)
        if (adjoint := at.transmitter.adjoint) is not None:
            precoder = (adjoint if adjoint.ndim == 4 else adjoint[:, None]).mH.to(DOUBLE) @ precoder
        analog = analog._replace(rx=sweep_end(_receive_end(*task.problem.reception(precoder)), analog.rx, *rx))
    return packed(analog, at.baseband)


def anneal(task: Task, uplink: Uplink, guess: Guess, free: Tensor, sweeps: int, settle: Ascent) -> Guess:
    """The best point of `sweeps` passes over each few-bit end, while the temperature falls to 0.

    After each pass, `settle` adjusts the blend, X and any continuous phases.
    """
    layout, generator = uplink.layout, torch.Generator("cpu").manual_seed(task.seed)
    settle = replace(settle, blend_every=1, check_every=settle.iterations + 1)
    best = settle.run(uplink, guess, free)
    guess = best.guess
    heats = [max(1 - sweep / (sweeps - COLD_SWEEPS), 0) if sweeps > COLD_SWEEPS else 0 for sweep in range(sweeps)]

    def passes(end: Network | None) -> list[Pass | None]:
        if end is None or end.element.bits is None:
            return [None] * sweeps
        grid = Grid.of(end, end.element.bits, free.device)
        return [Pass(grid, noise) for noise in gumbel_noise(end, heats, generator, free.device)]

    for tx, rx in zip(passes(layout.tx), passes(layout.rx), strict=True):
        swept = Guess(sweep_ends(task, uplink, guess, tx, rx), guess.blend)
        outcome = settle.run(uplink, swept, free, task.monitor)
        guess, best = outcome.guess, higher(best, outcome)
    return best.guess
