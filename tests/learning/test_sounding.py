"""Training behind pilots."""

from functools import partial

import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn
from torch.utils.data import DataLoader

import torchhybrid as th
from tests.support import cell
from torchhybrid.channels import Observation, Pilots, sound
from torchhybrid.learning import RateMaximiser, ScenarioData, load_solver

HARDWARE = th.Hardware(1)
draw = partial(cell, rx=1, users=2, primary_rx=1, max_interference=0.05)
trainer = partial(
    Trainer, max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False, accelerator="cpu"
)


class Phases(nn.Module):
    def __init__(self):
        super().__init__()
        self.turn = nn.Parameter(torch.zeros(12, 1, dtype=torch.float64))

    def forward(self, heard, hardware):
        assert isinstance(heard, Observation)
        return th.Beamformer((heard.beams @ heard.channel[:, :, 0].mH).sgn() * (1j * self.turn).exp())


def test_a_design_depends_on_the_observation_alone_and_keeps_the_outage(tmp_path):
    beams = nn.Parameter(torch.rand(12, 6, generator=torch.Generator().manual_seed(0)) * 6)
    first, fitting = beams.detach().clone(), trainer()
    module = RateMaximiser(Phases(), HARDWARE, observe=Pilots(beams, 0.1), outage=0.1, estimator="ls")
    fitting.fit(module, ScenarioData(draw, batch_size=16, steps_per_epoch=2, validation_samples=600))
    assert not torch.equal(beams, first)
    fitting.save_checkpoint(tmp_path / "net.ckpt")
    truth, loaded = draw(600, seed=9), load_solver(tmp_path / "net.ckpt", Phases())
    with torch.no_grad():
        design, blind = th.solve(truth, HARDWARE, module.solver), loaded(sound(truth, loaded.pilots), HARDWARE)[0]
    torch.testing.assert_close(design.precoder.matrix, blind.matrix)
    assert 0.05 < 1 - design.feasible.double().mean() < 0.15


def test_weights_that_were_not_calibrated_are_refused():
    with pytest.raises(ValueError, match="not calibrated"):
        RateMaximiser(Phases(), HARDWARE, observe=Pilots(4), outage=0.1)(draw(2))


def test_an_own_loss_gets_the_rest_of_a_batch():
    truth, seen = draw(4), []
    pairs = list(zip(truth, th.solve(truth, HARDWARE, "zf"), strict=True))

    def loss(design, scenario, teacher):
        seen.append(torch.allclose(th.evaluate(teacher, scenario).rate, teacher.rate))
        return (design.rate - teacher.rate).square()

    module = RateMaximiser(th.learning.ProjectedGradient(1), HARDWARE, loss=loss)
    trainer().fit(module, DataLoader(pairs, batch_size=2, collate_fn=th.stack))
    assert seen == [True, True]


def test_the_command_trains_behind_pilots_and_a_sweep_runs_the_result(cli):
    sizes = ["tx=8", "rx=1", "users=2", "streams=1", "primary_rx=1", "max_interference=0.05", "snr_db=10", "device=cpu"]
    short = ["network=learned", "layers=2", "epochs=1", "steps_per_epoch=2", "batch_size=4", "validation_samples=200"]
    code, printed = cli("train", "unfolded", *sizes, *short, "pilots=6", "outage=0.2", "learn_pilots=true")
    assert code == 0, printed
    assert cli("run", "quickstart", *sizes, "samples=200", "methods=[runs/unfolded/last.ckpt]", "curves=false")[0] == 0
    assert 0.05 < (th.load_results("runs/quickstart").interference > 1).mean() < 0.33
