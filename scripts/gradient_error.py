"""How far the gradient of default "joint" is from that of the optimum it is heading for."""

from typing import Any

import torch

import torchhybrid as th

scenario, hardware = th.channels.draw_scenario(32), th.Hardware(streams=4)


def gradient(**options: Any) -> tuple[th.Design, torch.Tensor]:
    channel = scenario.channel.clone().requires_grad_()
    design = th.solve(scenario.replace(channel=channel), hardware, **options)
    return design, torch.autograd.grad(design.rate.sum(), channel)[0]


design, found = gradient()
exact = gradient(start=design, tolerance=1e-12, iterations=1500)[1]
errors = (found - exact).norm(dim=(1, 2)) / exact.norm(dim=(1, 2))
print(f"relative error of the gradient in the channel: median {errors.median():.1%}, largest {errors.max():.1%}")
