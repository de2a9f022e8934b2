"""The warning of the baselines that were published for subarrays."""

import warnings

from torchhybrid.analog.network import Network
from torchhybrid.solvers.base import Component


class ForSubarrays(Component):
    def check(self, tx: Network, rx: Network, streams: int, users: int) -> None:
        if not tx.sparse and tx.chains > 1:
            warnings.warn(
                '"sic" and "sdr-altmin" were published for subarrays, but this transmitter is fully connected, so the '
                'rate is higher than their hardware would give. Pass connectivity="subarray".',
                stacklevel=2,
            )
