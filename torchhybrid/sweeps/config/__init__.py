"""From a config's keys to channels, demands and methods. Pickles of release 0.4.0 name these two classes here."""

from torchhybrid.sweeps.config.keys import Method as Method
from torchhybrid.sweeps.config.keys import Sweep as Sweep
