"""The place that `sweeps` had up to release 0.3.0, which users' pickles of `Results` name."""

import sys

from torchhybrid.sweeps import config
from torchhybrid.sweeps.report import results
from torchhybrid.sweeps.run import workers

__path__: list[str] = []
sys.modules.update(
    {f"{__name__}.{module.__name__.rpartition('.')[2]}": module for module in (config, results, workers)}
)
