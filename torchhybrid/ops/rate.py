"""Rates and receive filters, for unit noise and the covariance Q = I + interference interference^H."""

import math

import torch
from torch import Tensor

from torchhybrid.ops.autograd import inner_autograd, recording
from torchhybrid.ops.floors import GRAM_ROUNDING, POWER_FLOOR
from torchhybrid.ops.linalg import (
    DOUBLE,
    diagonal,
    identity,
    identity_plus_gram_root,
    inverse_root,
    shifted,
    squared,
    trace,
    triangle,
    whiten,
)

NATS_PER_BIT = math.log(2)
LEAST_STRENGTH = 1e-10  # of a combiner's largest singular value; a weaker direction is not in its span


def information(signal: Tensor) -> Tensor:
    """log₂ det(I + S^H S) for a whitened signal S [..., rx, streams]."""
    return 2 * diagonal(identity_plus_gram_root(signal)).log2().sum(-1)


def information_gradient(signal: Tensor, scale: float = 1.0) -> Tensor:
    """The gradient of scale · log₂ det(I + S^H S) in S, from autograd, whatever the caller's grad mode."""
    nested = recording(signal)
    with torch.inference_mode(False), inner_autograd():
        # The copy is an ordinary tensor even where `signal` was made under inference mode.
        point = signal.to(DOUBLE) if nested else signal.detach().to(DOUBLE, copy=True).requires_grad_()
        gram = point.mH @ point
        # Where rounding would swallow the I, it grows, and keeps I + S^H S definite.
        covariance = gram + torch.diag_embed((GRAM_ROUNDING * diagonal(gram.detach())).clamp_min(1))
        half = torch.linalg.cholesky_ex(covariance).L.diagonal(dim1=-2, dim2=-1).log()  # sums to half the log det
        seed = torch.full_like(half, 2 * scale / NATS_PER_BIT)
        (gradient,) = torch.autograd.grad(half, point, seed, create_graph=nested)
    return gradient.to(signal.dtype)


def combined_rate(signal: Tensor, combiner: Tensor, interference: Tensor) -> Tensor:
    """The paper's R(F, W) for signal = H F. It depends on the span of W alone, of any rank."""
    _, strengths, right = torch.linalg.svd(triangle(combiner), full_matrices=False)
    kept = strengths > LEAST_STRENGTH * strengths[..., :1]
    frame = combiner @ (right.mH * (kept / strengths.clamp_min(POWER_FLOOR))[..., None, :])
    # The Gram matrix is I but for rounding; it is here for its gradient too.
    frame = inverse_root(frame.mH @ frame + torch.diag_embed(~kept)) @ frame.mH
    return information(whiten(frame @ signal, frame @ interference))


def separate(received: Tensor, interference: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's own streams, and all that disturbs them: the interference and the other users' streams.

    `received` is H_u F [..., user, rx, users · streams], and `interference` [..., user, rx, columns].
    """
    users, total = received.shape[-3], received.shape[-1]
    if users == 1:
        return received, interference
    blocks = received.unflatten(-1, (users, total // users))
    others = blocks * ~torch.eye(users, dtype=torch.bool, device=received.device)[:, None, :, None]
    own = blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    return own, torch.cat([interference.expand(*received.shape[:-1], -1), others.flatten(-2)], -1)


def matched_filter(signal: Tensor, interference: Tensor) -> tuple[Tensor, Tensor]:
    """W = Q⁻¹ S R⁻¹ and the triangle R, where R^H R = I + S^H Q⁻¹ S.

    W spans the MMSE combiner, and the Q-weighted error of a fit to it is, to second order,
    the rate that the fit loses.
    """
    noise = identity_plus_gram_root(interference.mH) if interference.shape[-1] else None
    white = signal if noise is None else torch.linalg.solve_triangular(noise.mH, signal, upper=False)
    streams = identity_plus_gram_root(white)
    balanced = torch.linalg.solve_triangular(streams, white, upper=True, left=False)
    return (balanced if noise is None else torch.linalg.solve_triangular(noise, balanced, upper=True)), streams


def mmse_combiner(signal: Tensor, interference: Tensor) -> Tensor:
    """The paper's W_D = (S S^H + Q)⁻¹ S."""
    balanced, streams = matched_filter(signal, interference)
    return torch.linalg.solve_triangular(streams.mH, balanced, upper=False, left=False)


def user_rates(received: Tensor, quick: bool = False) -> Tensor:
    """[..., user] in bits behind MMSE filters, for H_u F [..., user, rx, users · streams] over white noise."""
    users, rx, columns = received.shape[-3:]
    if rx > 1 and not quick and not recording(received):  # the most accurate way, but slow to differentiate
        return information(whiten(*separate(received, received[..., :0])))
    others = 1 - identity(users, received.real).repeat_interleave(columns // users, 1)[:, None]
    if rx == 1:
        powers = squared(received)
        return ((powers * (1 - others)).sum((-2, -1)) / (1 + (powers * others).sum((-2, -1)))).log1p() / NATS_PER_BIT
    heard = torch.stack([received, received * others]) if users > 1 else received[None]
    gram = heard @ heard.mH if rx <= columns else heard.mH @ heard
    halves = (
        diagonal(torch.linalg.cholesky_ex(shifted(gram, 1 + GRAM_ROUNDING * trace(gram.detach()))).L).log2().sum(-1)
    )
    return 2 * (halves[0] - halves[1] if users > 1 else halves[0])
