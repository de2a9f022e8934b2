"""Batched linear algebra whose values and gradients stay finite at any rank."""

import math

import torch
from torch import Tensor

DOUBLE = torch.complex128


def squared(tensor: Tensor) -> Tensor:
    """|z|², entry by entry; several times quicker than `abs`."""
    return tensor.real.square() + tensor.imag.square()


def energy(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm."""
    return torch.view_as_real(matrix.resolve_conj()).square().sum((-3, -2, -1))


def safe_sqrt(values: Tensor) -> Tensor:
    """The square root, with value and gradient 0 at and below 0."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive


def safe_reciprocal(values: Tensor) -> Tensor:
    """1 / x, with value and gradient 0 where x is not positive or too small to invert."""
    positive = values > torch.finfo(values.dtype).tiny ** 0.5
    return positive / torch.where(positive, values, 1)


def tangent(tensor: Tensor) -> Tensor:
    """Zero, carrying the gradient of `tensor`."""
    return tensor - tensor.detach()


def recording(*tensors: Tensor) -> bool:
    """Whether autograd would record an operation on these tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def shifted(matrix: Tensor, amount: Tensor | float) -> Tensor:
    """matrix + amount · I, with one amount for all matrices or for each."""
    scale = amount[..., None, None] if isinstance(amount, Tensor) else amount
    return matrix + scale * identity(matrix.shape[-1], matrix)


def adjoint_times(wide: Tensor, thin: Tensor) -> Tensor:
    """wide^H thin, without a conjugated copy of the larger matrix."""
    return (thin.mH @ wide).mH


def inverse_root(matrix: Tensor) -> Tensor:
    """L⁻¹ for matrix = L L^H, which the caller has made positive definite."""
    lower = torch.linalg.cholesky_ex(matrix).L
    return torch.linalg.solve_triangular(lower, identity(matrix.shape[-1], matrix), upper=False)


def identity_plus_gram_root(matrix: Tensor) -> Tensor:
    """Upper-triangular R with R^H R = I + matrix^H matrix. QR keeps the I at any scale."""
    size = matrix.shape[-1]
    stacked = torch.cat([matrix, identity(size, matrix).expand(*matrix.shape[:-2], size, size)], -2)
    upper = torch.linalg.qr(stacked, mode="reduced" if recording(matrix) else "r").R
    return upper * upper.detach().diagonal(dim1=-2, dim2=-1).real.sign()[..., None]


def whiten(signal: Tensor, jammer: Tensor) -> Tensor:
    """Q^(-1/2) signal, up to a rotation, for the covariance Q = I + jammer jammer^H."""
    if jammer.shape[-1] == 0:
        return signal
    return torch.linalg.solve_triangular(identity_plus_gram_root(jammer.mH).mH, signal, upper=False)


def regular_gram(matrix: Tensor, precision: torch.dtype | None = None) -> Tensor:
    """matrix^H matrix, lifted just enough that coinciding columns leave it invertible."""
    gram = matrix.mH @ matrix
    lift = max(100 * torch.finfo(precision or matrix.dtype).eps, 1e-11)
    return shifted(gram, lift * trace(gram).clamp_min(1e-20) / gram.shape[-1])


def spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, largest first, and eigenvectors of a Hermitian matrix.

    The gradient is first-order perturbation theory without the turns between equal
    eigenvalues, which are what make the gradient of `eigh` NaN.
    """
    values, vectors = torch.linalg.eigh(matrix.detach())
    values, vectors = values.flip(-1), vectors.flip(-1)
    if not recording(matrix):
        return values, vectors
    change = vectors.mH @ tangent(matrix) @ vectors
    gaps = values[..., None, :] - values[..., None]
    distinct = gaps.abs() > 1e3 * torch.finfo(values.dtype).eps * values[..., :1, None].abs()
    turn = change * (distinct / torch.where(distinct, gaps, 1))
    return values + change.diagonal(dim1=-2, dim2=-1).real, vectors + vectors @ turn


def refine_spectrum(matrix: Tensor, vectors: Tensor, sweeps: int = 4) -> tuple[Tensor, Tensor]:
    """`spectrum` from nearly right eigenvectors, without the wait that `eigh` imposes on a GPU.

    A sweep makes every pair's Jacobi rotation at once, as one Cayley transform.
    """
    eye = identity(matrix.shape[-1], matrix)
    for _ in range(sweeps):
        seen = vectors.mH @ matrix @ vectors
        values, coupling = seen.diagonal(dim1=-2, dim2=-1).real, seen.triu(1)
        angles = (2 * coupling.abs() / (values[..., None, :] - values[..., None])).atan().nan_to_num(0)
        turn = coupling.sgn() * (angles / 4).tan()
        turn = turn - turn.mH
        vectors = vectors @ torch.linalg.solve_ex(eye - turn, eye + turn).result
    values, order = torch.linalg.vecdot(vectors, matrix @ vectors, dim=-2).real.sort(descending=True)
    return values, vectors.take_along_dim(order[..., None, :], -1)


def generic_phases(rows: int, columns: int, like: Tensor) -> Tensor:
    """A fixed unit-modulus matrix of full rank that lines up with no steering vector."""
    index = torch.arange(1, rows * columns + 1, dtype=torch.float64, device=like.device)
    turns = (index**1.5 * math.sqrt(2)) % 1
    return torch.exp(2j * math.pi * turns).reshape(columns, rows).T.to(like.dtype)


def fix_column_phases(matrix: Tensor) -> Tensor:
    """Remove the arbitrary phase that an eigensolver leaves on each column."""
    anchor = (generic_phases(matrix.shape[-2], 1, matrix) * matrix).sum(-2, keepdim=True)
    return matrix * anchor.sgn().conj()
