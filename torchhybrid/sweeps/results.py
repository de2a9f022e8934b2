"""Where pickles of release 0.4.0 look for `Results`."""

from torchhybrid.sweeps.report.results import Results as Results
