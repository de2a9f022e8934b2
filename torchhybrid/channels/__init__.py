"""Arrays, channel models and imperfect knowledge. Only the names in `__all__` are public."""

from torchhybrid.channels.arrays import antenna_delays, array_response
from torchhybrid.channels.errors import estimate_scenario, worst_case_error
from torchhybrid.channels.models import Clustered, Geometric, NearField, Rayleigh, draw_channel
from torchhybrid.channels.paths import Band, Paths, multipath_channel
from torchhybrid.channels.scenarios import draw_scenario

__all__ = [
    "Band",
    "Clustered",
    "Geometric",
    "NearField",
    "Paths",
    "Rayleigh",
    "antenna_delays",
    "array_response",
    "draw_channel",
    "draw_scenario",
    "estimate_scenario",
    "multipath_channel",
    "worst_case_error",
]
