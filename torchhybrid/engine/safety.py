"""Making a design safe: inside every budget even after rounding, and in the user's units."""

import torch
from torch import Tensor

from torchhybrid.engine.normalised import Links
from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.linalg import energy
from torchhybrid.solvers.base import Stage, Stages

HYBRID_ROUNDINGS = 4  # a hybrid product is rounded more than once


def fit_budgets(stage: Stage, links: Links, dtype: torch.dtype, grow: bool) -> Stage:
    """Scale a precoder so that it keeps every budget even after rounding to `dtype`; with `grow`, up as well."""
    matrix = stage.matrix
    # The size of the rounding on one antenna.
    spread = energy(stage.baseband.detach()) * (1 / matrix.shape[-2] if stage.analog is None else HYBRID_ROUNDINGS)
    rounding = torch.finfo(dtype).eps * spread.sqrt()[..., None]
    worst = links.limits.usage(matrix, rounding).amax(-1).sqrt()
    scale = (worst.clamp_min(DOUBLE_FLOOR**0.5) if grow else torch.where(worst > 1, worst, 1)).reciprocal()
    return stage._replace(baseband=stage.baseband * scale[..., None, None])


def in_units(stages: Stages, links: Links, dtype: torch.dtype) -> Stages:
    def scaled(stage: Stage, scale: Tensor) -> Stage:
        analog = None if stage.analog is None else stage.analog.to(dtype).resolve_conj()
        return stage._replace(analog=analog, baseband=(stage.baseband * scale).to(dtype).resolve_conj().contiguous())

    receiving = links.noise_amplitude.reciprocal().repeat_interleave(links.weights.shape[-1], 0)
    return Stages(scaled(stages.precoder, links.amplitude), scaled(stages.combiner, receiving))
