"""Where the precoder sends its power, with and without a primary user to protect.

python scripts/beam_pattern.py [figure.png]
"""

import sys

import torch
from matplotlib import pyplot

import torchhybrid as th
from torchhybrid.channels import Paths, multipath_channel


def channel(degrees: list[float], rx: int) -> torch.Tensor:
    departure = torch.tensor(degrees, dtype=torch.float64).deg2rad()
    return multipath_channel(Paths(torch.ones_like(departure), arrival=-departure, departure=departure), rx, tx=32)


secondary, primary = channel([-35, 10, 40], rx=8), channel([-12, 36], rx=4)
alone = th.Scenario(secondary, noise_power=0.1)
axes = None
for label, scenario in [("alone", alone), ("protecting", alone.replace(to_primary=primary, max_interference=1e-4))]:
    precoder = th.solve(scenario, th.Hardware(streams=3)).precoder.matrix
    axes = th.plots.plot_beam_pattern(precoder, to_primary=scenario.to_primary, label=label, axes=axes)
pyplot.savefig(sys.argv[1] if len(sys.argv) > 1 else "beam_pattern.png", dpi=110)
