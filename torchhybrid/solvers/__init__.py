"""The solvers as `torch.nn.Module`s with typed options. Pass one to `solve` as its method.

The names in `__all__` and their constructor arguments are public; their methods are not.
"""

from torchhybrid.solvers.admm_frobenius import FrobeniusPrecoder
from torchhybrid.solvers.admm_information import AdmmPrecoder
from torchhybrid.solvers.admm_weighted import AdmmCombiner
from torchhybrid.solvers.altmin import MoAltMinCombiner, MoAltMinPrecoder, PeAltMinCombiner, PeAltMinPrecoder
from torchhybrid.solvers.base import Transceiver
from torchhybrid.solvers.digital import DigitalCombiner, DigitalPrecoder
from torchhybrid.solvers.joint import Joint
from torchhybrid.solvers.omp import OmpCombiner, OmpPrecoder
from torchhybrid.solvers.sohrabi_yu import SohrabiYuCombiner, SohrabiYuPrecoder

__all__ = [
    "AdmmCombiner",
    "AdmmPrecoder",
    "DigitalCombiner",
    "DigitalPrecoder",
    "FrobeniusPrecoder",
    "Joint",
    "MoAltMinCombiner",
    "MoAltMinPrecoder",
    "OmpCombiner",
    "OmpPrecoder",
    "PeAltMinCombiner",
    "PeAltMinPrecoder",
    "SohrabiYuCombiner",
    "SohrabiYuPrecoder",
    "Transceiver",
]
