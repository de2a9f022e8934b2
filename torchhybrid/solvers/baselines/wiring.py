"""The warning of the baselines that were published for subarrays."""

import warnings

from torchhybrid.ops.phases import Shifters
from torchhybrid.solvers.base import Component


class ForSubarrays(Component):
    def check(self, tx: Shifters, rx: Shifters, streams: int, users: int) -> None:
        if tx.mask is None and tx.chains > 1:
            warnings.warn(
                '"sic" and "sdr-altmin" were published for subarrays, but this transmitter is fully connected, so the '
                'rate is higher than their hardware would give. Pass connectivity="subarray".',
                stacklevel=2,
            )
