from torchhybrid.api import solve
from torchhybrid.problem.hardware import Hardware
from torchhybrid.problem.scenario import Scenario
