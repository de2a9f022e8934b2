"""The place that `sweeps` had up to release 0.3.0, which users' pickles of `Results` name."""

import sys

from torchhybrid.sweeps import config, results
from torchhybrid.sweeps.run import workers

__path__: list[str] = []

for _module in (config, results, workers):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
