"""What to maximise in place of the sum rate. Pass one as a `Scenario`'s `objective`."""

from torchhybrid.channels.sensing import sensing_covariance
from torchhybrid.problem.objectives import EnergyEfficiency, Least, Sensing
from torchhybrid.problem.trial import Trial

__all__ = ["EnergyEfficiency", "Least", "Sensing", "Trial", "sensing_covariance"]
