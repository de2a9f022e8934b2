"""Both ends optimised together on the rate of the dual uplink."""

from torchhybrid.solvers.joint.solver import Joint

__all__ = ["Joint"]
