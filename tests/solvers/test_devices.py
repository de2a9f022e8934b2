"""Without a GPU, the `meta` device shows stray factories and reads that would wait for one."""

import dataclasses

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchhybrid as th
from tests.support import FLEXIBLE, METHODS, quick, small
from torchhybrid.channels import Band, Geometric
from torchhybrid.engine.job import plan
from torchhybrid.engine.normalised import normalise
from torchhybrid.engine.pipeline import make_task
from torchhybrid.ops.loop import map_tensors
from torchhybrid.solvers import AdmmCombiner, AdmmPrecoder, FrobeniusPrecoder, Joint
from torchhybrid.solvers.baselines.altmin import AltMinState, MoAltMinPrecoder, PeAltMinPrecoder
from torchhybrid.solvers.baselines.sohrabi_yu import SohrabiYuPrecoder, SweepState
from torchhybrid.solvers.joint import objective as landscape_module
from torchhybrid.solvers.joint.objective import Landscape, evaluate_phases

PLAIN = {}, th.Hardware(2, 3)
EVERYTHING = {"max_interference": [1.0, 0.1], "band": Band(2)}, th.Hardware(2, 3, 2, "subarray", 2)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "unfolded"] + ["cvxpy"])
def test_no_tensor_is_made_on_the_default_device(method):
    settings, hardware = EVERYTHING if method in FLEXIBLE else PLAIN

    def rate():
        scenario = small(2, tx=4, rx=3, **settings).replace(tx_codebook=None, to_primary_error=0.01)
        design = quick(scenario, hardware, method, history=True, **({"preset": "paper"} if method == "admm" else {}))
        return th.evaluate(design, scenario).rate

    with torch.device("meta"):
        found = rate()
    torch.testing.assert_close(found, rate())


def _task(settings, hardware):
    scenario = small(**settings)
    return make_task(plan(Joint(), scenario, hardware), range(3), normalise(scenario, range(3)))[0]


class NoWaiting(TorchDispatchMode):
    """`meta` lets these pass, but on CUDA they wait for an error code."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert not any(name in str(function) for name in ("eigh", "svd", "check_errors", "pinv", "lstsq"))
        return function(*args, **(kwargs or {}))


def _meta(tree):
    return map_tensors(lambda tensor: tensor.to("meta"), tree)


def _meta_shifters(shifters):
    return dataclasses.replace(shifters, mask=_meta(shifters.mask))


@pytest.mark.parametrize("case", [PLAIN, EVERYTHING], ids=["plain", "everything"])
class TestStepsNeverRead:
    @pytest.mark.parametrize("kind", [AdmmPrecoder, FrobeniusPrecoder, AdmmCombiner])
    def test_admm(self, kind, case):
        task, solver = _task(*case), kind()
        data, state = map(_meta, solver.prepare(task, *[task.optimum.precoder] * (kind is AdmmCombiner)))
        data = data._replace(shifters=_meta_shifters(data.shifters))
        with NoWaiting():
            after = solver.step(data, state, solver.iterations // 2)
        assert after.hybrid.shape == state.hybrid.shape
        assert solver.finished(data, after).is_meta

    def test_joint(self, case):
        task, solver = _task(*case), Joint()
        landscape = Landscape.of(task, task.dtype)
        phases = torch.rand(3, 3 * 12 + 2 * 6, dtype=torch.float64, generator=torch.Generator())
        terrain, state = map(_meta, solver.init(landscape, evaluate_phases(landscape, phases), phases > 0))
        landscape = terrain.landscape._replace(tx=_meta_shifters(task.tx), rx=_meta_shifters(task.rx))
        with NoWaiting():
            after = solver.step(terrain._replace(landscape=landscape), state, 20)
        assert after.point.phases.shape == phases.shape
        assert solver.finished(terrain, after).is_meta


@pytest.mark.parametrize(
    ("solver", "state", "shape"),
    [
        (PeAltMinPrecoder(), AltMinState, (4, 2)),
        (MoAltMinPrecoder(), AltMinState, (4, 2)),
        (SohrabiYuPrecoder(), SweepState, (3, 4)),
    ],
)
def test_baseline_steps_never_read(solver, state, shape):
    data, analog = (torch.empty(5, *size, dtype=torch.complex64, device="meta") for size in (shape, (4, 2)))
    value = torch.empty(5, device="meta")
    assert solver.step(data, state(analog, value, value), 0).analog.shape == analog.shape


@pytest.mark.parametrize("settings", [{}, {"snr_db": -20}, {"snr_db": 60, "model": Geometric(2)}, {"band": Band(2)}])
def test_the_gpus_eigensolver_reaches_the_same_rates(settings, monkeypatch):
    scenario, hardware = small(8, **settings), th.Hardware(3, 3, 4)
    expected = th.solve(scenario, hardware, iterations=60).rate
    monkeypatch.setattr(landscape_module, "eigh_waits", lambda _: True)
    torch.testing.assert_close(th.solve(scenario, hardware, iterations=60).rate, expected, rtol=5e-3, atol=0)
