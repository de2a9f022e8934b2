"""Rates and receive filters, for unit noise and the covariance Q = I + jammer jammer^H."""

import math

import torch
from torch import Tensor

from torchhybrid.ops.linalg import DOUBLE, identity_plus_gram_root, inverse_root, recording, shifted, trace, whiten

NATS_PER_BIT = math.log(2)


def information(signal: Tensor) -> Tensor:
    """log₂ det(I + S^H S) for a whitened signal S [..., rx, streams]."""
    return 2 * identity_plus_gram_root(signal).diagonal(dim1=-2, dim2=-1).real.log2().sum(-1)


def information_gradient(signal: Tensor) -> Tensor:
    """The gradient of log₂ det(I + S^H S) in S, from autograd, whatever the caller's grad mode."""
    nested = recording(signal)
    with torch.inference_mode(False), torch.enable_grad():
        # The copy is an ordinary tensor even where `signal` was made under inference mode.
        point = signal.to(DOUBLE) if nested else signal.detach().to(DOUBLE, copy=True).requires_grad_()
        gram = point.mH @ point
        lower = torch.linalg.cholesky_ex(shifted(gram, 1 + 1e-15 * trace(gram.detach()))).L
        total = 2 * lower.diagonal(dim1=-2, dim2=-1).real.log2().sum()
        (gradient,) = torch.autograd.grad(total, point, create_graph=nested)
    return gradient.to(signal.dtype)


def combined_rate(signal: Tensor, combiner: Tensor, jammer: Tensor) -> Tensor:
    """The paper's R(F, W) for signal = H F. It depends on the span of W alone, of any rank."""
    _, strengths, right = torch.linalg.svd(combiner.detach(), full_matrices=False)
    kept = strengths > 1e-10 * strengths[..., :1]
    frame = combiner @ (right.mH * (kept / torch.where(kept, strengths, 1))[..., None, :])
    # The Gram matrix is I; it is here for its gradient.
    root = inverse_root(frame.mH @ frame + torch.diag_embed(~kept))
    return information(whiten(root @ (frame.mH @ signal), root @ (frame.mH @ jammer)))


def matched_filter(signal: Tensor, jammer: Tensor) -> tuple[Tensor, Tensor]:
    """W = Q⁻¹ S R⁻¹ and the triangle R, where R^H R = I + S^H Q⁻¹ S.

    W spans the MMSE combiner, and the Q-weighted error of a fit to it is, to second order,
    the rate that the fit loses.
    """
    noise = identity_plus_gram_root(jammer.mH)
    white = torch.linalg.solve_triangular(noise.mH, signal, upper=False)
    streams = identity_plus_gram_root(white)
    balanced = torch.linalg.solve_triangular(streams, white, upper=True, left=False)
    return torch.linalg.solve_triangular(noise, balanced, upper=True), streams


def mmse_combiner(signal: Tensor, jammer: Tensor) -> Tensor:
    """The paper's W_D = (S S^H + Q)⁻¹ S."""
    balanced, streams = matched_filter(signal, jammer)
    return torch.linalg.solve_triangular(streams.mH, balanced, upper=False, left=False)
