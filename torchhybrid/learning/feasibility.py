"""From any network's phases to a complete design inside the budgets."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torchhybrid.analog.network import Network
from torchhybrid.engine.job import checked_start, plan
from torchhybrid.engine.pipeline import run
from torchhybrid.ops.linalg import DOUBLE
from torchhybrid.problem.design import Design, Status
from torchhybrid.problem.hardware import Hardware, sized
from torchhybrid.problem.rules import slack
from torchhybrid.problem.scenario import Scenario
from torchhybrid.problem.tunable import checked_setting, settled
from torchhybrid.runtime.checks import as_tensor, require_count, require_finite, require_type
from torchhybrid.runtime.modes import exact
from torchhybrid.solvers.base import Ends
from torchhybrid.solvers.completion import Completion


def _weights(name: str, phases: Any, network: Network) -> Tensor | None:
    if phases is None:
        return None
    phases = as_tensor(name, phases)
    if phases.is_complex():
        return phases
    if not network.element.smooth:
        return phases.to(DOUBLE)
    if network.dynamic:
        raise ValueError(f"Under dynamic wiring {name} must be complex: the largest modulus in a row picks its chain.")
    return network.element.weights(phases.double())


def _realisable(scenario: Scenario, setting: Any) -> Any:
    tunable = scenario.tunable
    if setting is None or tunable is None:
        return setting
    if tunable._element is None:
        setting = checked_setting(scenario, setting)
        return setting.clamp(tunable.low.to(setting), tunable.high.to(setting))
    return tunable._element.project(_weights("setting", setting, Network(1, 1, element=tunable._element)))


class FeasibilityLayer(nn.Module):
    """Put phases onto the hardware and add the best baseband at both ends, differentiably.

    It is called with a scenario, `tx_phases` [..., tx, tx_chains] and `rx_phases`
    [..., (user,) rx, rx_chains], and returns a `Design`. Phases are real angles in radians, or
    complex numbers, which go to the nearest weights; for switches and `Levels`, real ones do too. A digital end or a
    single antenna needs none. Any rounding passes the gradient straight through. On hardware with delayers it also
    takes `delays` [..., delayers, tx_chains] in seconds, which it clips to their range. A surface's `setting` is given
    like the phases, and any other is clipped to its `low` and `high`. For several users its `bound` is the quick one of
    pooled antennas, which in a crowded cell is above that of `solve`.

    Args:
        iterations: the most for the baseband of several users or of another objective. Few give a lower rate, and a
            gradient that is only near the true one.

    Examples:
        >>> tx_phases, rx_phases = torch.rand(16, 2, requires_grad=True), torch.rand(4, 2)
        >>> design = FeasibilityLayer(hardware)(scenario, tx_phases, rx_phases)
        >>> (-design.rate.mean()).backward()
    """

    iterations: int | None = None

    def __init__(self, hardware: Hardware, iterations: int | None = None) -> None:
        super().__init__()
        require_type("hardware", hardware, Hardware, "a Hardware")
        self.hardware = hardware
        self.iterations = None if iterations is None else require_count("iterations", iterations)

    @exact
    def forward(
        self, scenario: Scenario, tx_phases: Any, rx_phases: Any = None, delays: Any = None, setting: Any = None
    ) -> Design:
        sized(self.hardware, scenario)
        tunable, setting = scenario.tunable, _realisable(scenario, setting)
        scenario, setting = settled(scenario, setting)
        job = plan(Completion(project=True, iterations=self.iterations), scenario, self.hardware, bound="quick")
        analog = Ends(_weights("tx_phases", tx_phases, job.tx), _weights("rx_phases", rx_phases, job.rx))
        if delays is not None:
            require_finite("delays", as_tensor("delays", delays))
        design = run(replace(job, start=checked_start(job, analog, delays)))
        if setting is None:
            return design
        outside = tunable._excess(setting.detach().reshape(design.rate.numel(), *tunable._shape())) > slack(
            scenario.dtype
        )
        status = design.status.masked_fill(outside.view(design.batch_shape), Status.INFEASIBLE)
        return replace(design, setting=setting, status=status)
