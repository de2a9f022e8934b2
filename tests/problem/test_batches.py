import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torchhybrid as th
from tests.support import cell, quick, small
from torchhybrid.channels import Band

SCENARIOS = {
    "link": small(4, max_interference=[0.3, 1.0]),
    "users on a band": cell(4, band=Band(2), weights=[1, 2, 3]),
    "shared channel": small(1).replace(noise_power=torch.tensor([1.0, 2, 3, 4])),
}
ONE = th.Hardware(1)


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("key", [1, -1, slice(1, 3), [3, 0], torch.tensor([True, False, False, True]), (None, ...)])
def test_solving_a_part_is_that_part_of_the_solution(name, key):
    scenario = SCENARIOS[name]
    whole = th.solve(scenario, ONE, "phased-zf")
    part = th.solve(scenario[key], ONE, "phased-zf")
    assert len(scenario) == len(whole) == 4
    torch.testing.assert_close(part.rate, whole.rate[key])
    torch.testing.assert_close(part.combiner.matrix, whole[key].combiner.matrix)
    torch.testing.assert_close(th.evaluate(whole[key], scenario[key]).rate, part.rate)


@pytest.mark.parametrize("name", SCENARIOS)
def test_stacking_undoes_indexing(name):
    design = quick(SCENARIOS[name], ONE, "admm-frobenius", history=True)
    again = th.stack(list(design))
    torch.testing.assert_close((again.precoder.matrix, again.history), (design.precoder.matrix, design.history))
    torch.testing.assert_close(th.evaluate(design, th.stack(list(SCENARIOS[name]))).rate, design.rate)


def test_a_data_loader_with_workers():
    scenario = SCENARIOS["users on a band"]
    batches = list(DataLoader(scenario, batch_size=3, num_workers=1, collate_fn=th.stack))
    assert [len(batch) for batch in batches] == [3, 1]
    assert torch.equal(batches[1].from_primary, scenario.from_primary[3:])
    assert batches[0].weights.tolist() == [[1, 2, 3]] * 3


def test_detach():
    scenario = small().replace(max_power=torch.tensor(1.0, requires_grad=True))
    design = th.solve(scenario, ONE, "digital", unroll=1)
    assert design.precoder.matrix.requires_grad
    assert not design.detach().precoder.matrix.requires_grad
    assert not scenario.detach().max_power.requires_grad


def test_what_is_no_batch_is_refused():
    with pytest.raises(IndexError):
        small()[0, 0]
    with pytest.raises(TypeError, match="no batch axis"):
        len(small()[0])
    for other, message in [
        (small(tx=5), "one shape"),
        (small(max_interference=None), "differ in to_primary"),
        (1, "list of"),
    ]:
        with pytest.raises(ValueError, match=message):
            th.stack([small(), other])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("key", [0, slice(None)])
def test_a_design_for_several_users_comes_back_whole(tmp_path, suffix, key):
    scenario = SCENARIOS["users on a band"][key]
    design = th.solve(scenario, ONE, "phased-zf")
    design.save(tmp_path / f"d{suffix}")
    loaded = th.Design.load(tmp_path / f"d{suffix}")
    torch.testing.assert_close(
        (loaded.user_rates, th.evaluate(loaded, scenario).rate), (design.user_rates, design.rate)
    )


def test_a_saved_scenario_comes_back_whole_and_stores_shared_tensors_once(tmp_path):
    sensing = th.objectives.Sensing(torch.eye(12), weight=2)
    scenario = small(50, max_interference=[0.1, 0.2]).replace(
        objective=sensing, extras={"price": torch.rand(50, 2)}, channel_covariance=torch.eye(12).expand(50, 12, 12)
    )[:40]
    scenario.save(tmp_path / "set.npz")
    loaded = th.Scenario.load(tmp_path / "set.npz")
    assert all(torch.equal(*pair) for pair in zip(scenario._tensors(), loaded._tensors(), strict=True))
    with np.load(tmp_path / "set.npz") as stored:
        assert [stored[name].size for name in stored if "covariance" in name] == [144]
    with pytest.raises(ValueError, match="holds no code"):
        scenario.replace(objective=lambda trial: trial.rate).save(tmp_path / "set.npz")
