"""Hybrid analog-digital precoders and combiners for arrays that share spectrum with primary users."""

from torchhybrid import channels, learning, ops, plots, solvers
from torchhybrid.api import solve
from torchhybrid.files.channels import load_channels
from torchhybrid.problem.batches import stack
from torchhybrid.problem.design import Beamformer, Design, Status
from torchhybrid.problem.hardware import Hardware
from torchhybrid.problem.metrics import Evaluation, PowerModel, energy_efficiency, evaluate
from torchhybrid.problem.scenario import Scenario

__version__ = "0.2.0"

__all__ = [
    "Beamformer",
    "Design",
    "Evaluation",
    "Hardware",
    "PowerModel",
    "Scenario",
    "Status",
    "channels",
    "energy_efficiency",
    "evaluate",
    "learning",
    "load_channels",
    "ops",
    "plots",
    "solve",
    "solvers",
    "stack",
]
