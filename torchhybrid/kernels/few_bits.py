"""Twin of `solvers.joint.few_bits`: one pass over the shifters. An analog stage is [chains, antennas] here."""

import math
from typing import NamedTuple

import numpy as np

from torchhybrid.kernels.compiling import Array, Kernel, loop, plain
from torchhybrid.kernels.matrices import (
    add,
    adjoint,
    blank,
    conjugate,
    inverse_root,
    separate,
    shift,
    squared,
    times,
    trace,
)
from torchhybrid.kernels.objective import (
    Uplink,
    UplinkEvaluation,
    by_user,
    downlink_baseband,
    evaluate_uplink,
    sample_of,
)
from torchhybrid.kernels.planes import as_matrix, assign, dot, inner
from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.solvers.joint.few_bits import ANTENNAS_IN_TURN, COLUMN_LOADING, MARGIN, STAY


class End(NamedTuple):
    base: Array  # [subcarrier]
    factor: Array  # [subcarrier, rows, antennas]
    link: Array  # [subcarrier, streams, antennas]
    weights: Array  # [streams] if each is received apart, else empty


class Grid(NamedTuple):
    turns: Array  # [levels], empty at an end that is not searched
    noise: Array  # [chains, antennas, levels]


@loop
def column_forms(end: End, k: int, analog: Array, chain: int, rows: Array, errors: Array) -> None:
    """Fill in U's rows after V, and the others' errors E_ss."""
    others = blank(analog.shape[1], len(analog) - 1)
    for other in range(len(analog) - 1):
        for n in range(analog.shape[1]):
            others[n, other] = analog[other + (other >= chain), n]
    costed = add(times(adjoint(times(end.factor[k], others)), end.factor[k]), end.base[k], adjoint(others))
    gram = times(costed, others)
    root = inverse_root(shift(gram, 0.0, COLUMN_LOADING * trace(gram) + DOUBLE_FLOOR))
    spanned, seen = times(root, costed), times(times(end.link[k], others), adjoint(root))
    error_root = inverse_root(shift(times(seen, adjoint(seen)), 0.0, 1.0))
    residual = times(error_root, add(times(seen, spanned), -1.0, end.link[k]))
    first, streams = end.factor.shape[1], len(seen)
    add(rows, 1.0, end.factor[k])
    add(rows[first:], 1.0, spanned)
    add(rows[first + len(spanned) :], 1.0, residual)
    if len(end.weights):
        add(rows[first + len(spanned) + streams :], 1.0, times(adjoint(error_root), residual))
        error = times(adjoint(error_root), error_root)
        for s in range(streams):
            errors[s] = error[s, s].real


@plain
def _score(end: End, sums: Array, terms: Array, change: complex, floor: float, errors: Array, chains: int) -> float:
    """The rate on one subcarrier, up to a constant, if y moves by `change` times `terms`."""
    first, streams = end.factor.shape[1], end.link.shape[1]
    second = first + chains - 1
    p, gain = floor, 0.0
    for r in range(first):
        p += squared(sums[r] + change * terms[r])
    for r in range(np.uint64(first), np.uint64(second)):
        p -= squared(sums[r] + change * terms[r])
    for r in range(np.uint64(second), np.uint64(second + streams)):
        gain += squared(sums[r] + change * terms[r])
    q = max(p + gain, DOUBLE_FLOOR)
    if not len(end.weights):
        return math.log(q / max(p, DOUBLE_FLOOR))
    score = 0.0
    for s in range(streams):
        r = second + streams + s
        score += end.weights[s] * math.log(q / max(q * errors[s] - squared(sums[r] + change * terms[r]), DOUBLE_FLOOR))
    return score


@loop
def sweep_column(end: End, analog: Array, chain: int, grid: Grid) -> None:
    subcarriers, streams, antennas = end.link.shape
    count = end.factor.shape[1] + len(analog) - 1 + streams + len(end.weights)
    terms, sums = np.empty((subcarriers, antennas, count), np.complex128), blank(subcarriers, count)
    errors, wired, total = np.zeros((subcarriers, streams)), np.empty(antennas, np.int64), 0
    for n in range(antennas):
        wired[total], total = n, total + (analog[chain, n] != 0)
    for k in range(subcarriers):
        rows = blank(count, antennas)
        column_forms(end, k, analog, chain, rows, errors[k])
        for r in range(count):
            for n in range(antennas):
                terms[k, n, r] = rows[r, n] * analog[chain, n]
                sums[k, r] += terms[k, n, r]
    size, picks = -(-total // ANTENNAS_IN_TURN), np.zeros(antennas, np.int64)
    for first in range(0, total, size):
        together = wired[first : min(first + size, total)]
        for n in together:
            best = -np.inf
            for level in range(len(grid.turns)):
                score = grid.noise[chain, n, level] + STAY * (level == 0)
                for k in range(subcarriers):
                    floor = end.base[k] * total * (1 + MARGIN)
                    score += (
                        _score(end, sums[k], terms[k, n], grid.turns[level] - 1, floor, errors[k], len(analog))
                        / subcarriers
                    )
                if score > best:
                    best, picks[n] = score, level
        for n in together:
            analog[chain, n] *= grid.turns[picks[n]]
            for k in range(subcarriers * (picks[n] > 0)):
                for r in range(count):
                    sums[k, r] += (grid.turns[picks[n]] - 1) * terms[k, n, r]


@loop
def sweep_end(end: End, analog: Array, grid: Grid) -> Array:
    for chain in range(len(analog)):
        sweep_column(end, analog, chain, grid)
    return analog


@loop
def _transmit_end(uplink: Uplink, at: UplinkEvaluation, blend: Array) -> End:
    sizes, analog = uplink.sizes, as_matrix(at.rx)
    rows = uplink.links.shape[1] - sizes.receivers
    factor = np.zeros((sizes.subcarriers, rows, sizes.tx_antennas), np.complex128)
    link = np.zeros((sizes.subcarriers, len(uplink.weights), sizes.tx_antennas), np.complex128)
    base = np.empty(sizes.subcarriers)
    for k in range(sizes.subcarriers):
        links, base[k] = as_matrix(uplink.links[k]), blend[k, 0] + dot(blend[k, 1:], uplink.loading[k])
        filters = by_user(at.receivers[k], analog, sizes.users) if sizes.rx_antennas else at.receivers[k]
        add(link[k], 1.0, by_user(filters, links[: sizes.receivers], sizes.users))
        for row in range(rows):
            own = sizes.receivers + row
            add(factor[k, row : row + 1], math.sqrt(blend[k, 1 + row // sizes.primary_rx]), links[own : own + 1])
    return End(base, factor, link, uplink.weights[: len(uplink.weights) * (sizes.users > 1)])


@loop
def _receive_end(uplink: Uplink, at: UplinkEvaluation, user: int) -> End:
    sizes, interferers = uplink.sizes, uplink.interference.shape[2]
    heard = slice(user * sizes.rx_antennas, (user + 1) * sizes.rx_antennas)
    factor = np.zeros(
        (sizes.subcarriers, interferers + len(uplink.weights) - sizes.streams, sizes.rx_antennas), np.complex128
    )
    link = np.zeros((sizes.subcarriers, sizes.streams, sizes.rx_antennas), np.complex128)
    for k in range(sizes.subcarriers):
        through = inner(uplink.links[k, heard], at.tx) if sizes.tx_antennas else uplink.through[k, heard]
        signal, others = separate(times(through, downlink_baseband(uplink, at, k)), user, sizes.streams)
        add(link[k], 1.0, adjoint(signal))
        add(factor[k], 1.0, conjugate(as_matrix(uplink.interference[user, k])))
        add(factor[k, interferers:], 1.0, adjoint(others))
    return End(np.ones(sizes.subcarriers), factor, link, uplink.weights[:0])


@plain
def _pack(angles: Array, analog: Array, sign: float) -> None:
    for chain in range(len(analog)):
        for n in range(analog.shape[1]):
            angles[chain * analog.shape[1] + n] = sign * math.atan2(analog[chain, n].imag, analog[chain, n].real)


@Kernel
def sweep_ends(batch: Uplink, variables: Array, blends: Array, tx: Grid, rx: Grid, first: int, stop: int) -> None:
    """One pass over each end that has a grid."""
    sizes = batch.sizes
    for i in range(first, stop):
        uplink, own = sample_of(batch, i), variables[i]
        if len(tx.turns):
            at = evaluate_uplink(uplink, own, blends[i], False)
            _pack(own, sweep_end(_transmit_end(uplink, at, blends[i]), as_matrix(at.tx), tx), 1.0)
        if len(rx.turns):
            at = evaluate_uplink(uplink, own, blends[i], False)
            for user in range(sizes.users):
                analog = conjugate(as_matrix(at.rx[user * sizes.rx_chains : (user + 1) * sizes.rx_chains]))
                _pack(
                    own[sizes.tx_phases + user * analog.size :],
                    sweep_end(_receive_end(uplink, at, user), analog, rx),
                    -1.0,
                )
        for k in range(sizes.subcarriers):
            count = 2 * sizes.users * sizes.rx_chains * sizes.streams
            baseband = own[sizes.phases + k * count : sizes.phases + (k + 1) * count]
            assign(baseband, 1 / math.sqrt(dot(baseband, baseband)), baseband)


@Kernel
def refine_combiner(interferers: Array, signals: Array, analog: Array, grid: Grid, first: int, stop: int) -> None:
    """One pass for each user, whose links come as their adjoints."""
    for i in range(first, stop):
        sweep_end(End(np.ones(signals.shape[1]), interferers[i], signals[i], np.empty(0)), analog[i], grid)
