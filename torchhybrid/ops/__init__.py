"""Differentiable building blocks: tensors in, tensors out. Only the names in `__all__` are public."""

from torchhybrid.ops.blocks import nearest_phases, project_onto_budgets, rate, water_filling

__all__ = ["nearest_phases", "project_onto_budgets", "rate", "water_filling"]
