"""Projected gradient ascent on the phases, swept beside two of ours: python scripts/own_method.py"""

import torch

import torchhybrid as th


def ascent(scenario: th.Scenario, hardware: th.Hardware, steps: int = 40) -> th.Design:
    u, _, vh = torch.linalg.svd(scenario.channel, full_matrices=False)
    ends = [vh.mH[..., : hardware.tx_chains].sgn(), u[..., : hardware.rx_chains].sgn()]
    for step in range(steps):
        ends = [end.detach().requires_grad_() for end in ends]
        design = th.complete(scenario, hardware, *map(th.Beamformer, ends))  # adds the best basebands
        th.log(rate=design.rate)
        gradients = torch.autograd.grad(design.rate.sum(), ends)
        moves = [g / g.abs().amax((-2, -1), keepdim=True) * 0.93**step for g in gradients]
        ends = [th.ops.nearest_phases(end + move) for end, move in zip(ends, moves, strict=True)]
    return design


if __name__ == "__main__":
    results = th.sweep("quickstart", name="own_method", methods=["joint", "admm", ascent])
    results.figure(relative_to="joint").savefig("own_method.pdf")
