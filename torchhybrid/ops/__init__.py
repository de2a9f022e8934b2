"""Differentiable building blocks: tensors in, tensors out. Only the names in `__all__` are public."""

from torchhybrid.ops.blocks import project_onto_budgets, rate, water_filling
from torchhybrid.ops.phases import nearest_phases

__all__ = ["nearest_phases", "project_onto_budgets", "rate", "water_filling"]
