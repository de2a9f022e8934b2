"""Arrays, channel models and imperfect knowledge. Only the names in `__all__` are public."""

from torchhybrid.channels.arrays import array_response
from torchhybrid.channels.errors import estimate_scenario, worst_case_error
from torchhybrid.channels.models import Band, Clustered, Geometric, Paths, Rayleigh, draw_channel, multipath_channel
from torchhybrid.channels.scenarios import draw_scenario

__all__ = [
    "Band",
    "Clustered",
    "Geometric",
    "Paths",
    "Rayleigh",
    "array_response",
    "draw_channel",
    "draw_scenario",
    "estimate_scenario",
    "multipath_channel",
    "worst_case_error",
]
