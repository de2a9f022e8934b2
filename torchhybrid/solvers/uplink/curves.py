"""What a logger sees of the ascent."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.linalg import finite
from torchhybrid.ops.rate import NATS_PER_BIT
from torchhybrid.ops.wmmse import sum_rate
from torchhybrid.solvers.monitor import Monitor, budget_shares
from torchhybrid.solvers.uplink.layout import Uplink
from torchhybrid.solvers.uplink.objective import downlink_baseband, evaluate_uplink


class Seen(NamedTuple):
    variables: Tensor
    blend: Tensor
    merit: Tensor  # the highest so far, in nats
    gradient_norm: Tensor  # the gradient's norm
    usage: Tensor


def downlink_rate(uplink: Uplink, variables: Tensor, blend: Tensor) -> Tensor:
    """[batch] in bits: that of the design at this point, on the hardware and scaled into the fullest budget."""
    layout = uplink.layout
    if layout.discrete:
        layout, variables, free = layout.for_grid(variables, layout.free(variables))
        variables = layout.pin(variables, free, 1)[0]
    at = evaluate_uplink(uplink._replace(layout=layout), variables, blend)
    baseband = downlink_baseband(uplink, at) * (at.level[..., 0] / at.usage.amax(-1)).sqrt()[..., None, None]
    return sum_rate(finite(at.receivers.white), uplink.weights[..., :: layout.sizes.streams], finite(baseband)).mean(1)


def ascent_observer(
    monitor: Monitor, group: str, uplink: Uplink, snapshot: Callable[[Any, Any], Seen]
) -> Callable[..., None]:
    weight = uplink.weights[:, 0, 0] if uplink.layout.sizes.users == 1 else 1
    before: Tensor | None = None

    def measure(latest: Seen) -> dict[str, Tensor]:
        nonlocal before
        moved = latest.variables - (latest.variables if before is None else before)
        before, merit = latest.variables, latest.merit.clamp_min(0)
        return {
            "residual": latest.gradient_norm / merit.clamp_min(DOUBLE_FLOOR),
            "change": moved.square().mean((1, 2)).sqrt(),
            "rate": weight * merit / NATS_PER_BIT,
            "achieved": downlink_rate(uplink, latest.variables, latest.blend),
            **budget_shares((latest.usage / latest.usage.amax(-1, keepdim=True)).nan_to_num(0)),
        }

    return monitor.observer(group, snapshot, measure)
