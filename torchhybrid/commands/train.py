"""`torchhybrid train`: fit an unfolded solver, going on from the last checkpoint if there is one."""

import logging
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from rich.console import Console

from torchhybrid.engine.job import checked_plan
from torchhybrid.files.atomic import atomic_write
from torchhybrid.learning.checkpoint import load_solver
from torchhybrid.learning.training import RateMaximiser, ScenarioData
from torchhybrid.learning.unfolded import UnfoldedAdmm
from torchhybrid.problem.scenario import Scenario
from torchhybrid.sweeps.config import Training
from torchhybrid.sweeps.demands import Demands
from torchhybrid.sweeps.run_folder import claim
from torchhybrid.sweeps.source import FileCache, Source, pick_device, require_fit
from torchhybrid.sweeps.workers import slurm_tasks

GRADIENT_CLIP = 0.3


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning stages a checkpoint in the system's temporary folder, which may be another disk."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_write(Path(path)) as file:
            torch.save(checkpoint, file)


def _data(config: Training, cache: FileCache) -> tuple[ScenarioData, Source]:
    if config.channel_error or config.preset != "default":
        raise ValueError(
            "Training takes neither channel_error nor preset; docs/learning.md shows how to learn from estimates."
        )
    source = Source(config, cache)
    held = source.files.samples if source.files else max(config.batch_size, config.validation_samples)
    require_fit(held * source.entries, f"Holding {held:,} samples")
    demands = Demands(config.power_model)

    def draw(samples: int, seed: int) -> Scenario:
        return demands.applied(config, source.draw(samples, seed))

    scenarios = demands.applied(config, source.read(range(held))) if source.files else draw
    return ScenarioData(
        scenarios,
        config.batch_size,
        config.steps_per_epoch,
        config.validation_samples,
        config.seed,
        config.snr_spread_db,
    ), source


def run_training(config: Training, console: Console) -> RateMaximiser:
    device = pick_device(config.device)
    module = RateMaximiser(
        UnfoldedAdmm(config.layers), config.hardware(), config.learning_rate, config.epochs * config.steps_per_epoch
    )
    alone = config.devices * config.nodes == 1
    if alone and (tasks := slurm_tasks()) and tasks.global_rank() > 0:
        console.print("Training has one device, so only the first task trains. Set devices and nodes to use them all.")
        return module
    with ExitStack() as stack:
        cache = FileCache(stack)
        data, source = _data(config, cache)
        checked_plan(module.solver, source.scenario(range(0), 0), module.hardware, "The unfolded solver")
        if device.type == "cuda":
            pick_device(config.device, config.devices - 1)
        folder, _ = claim(config, cache.paths())
    checkpoint = folder / "last.ckpt"
    resuming = checkpoint.exists()
    if resuming:
        load_solver(checkpoint)  # says what is wrong with a damaged one
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    trainer = Trainer(
        accelerator=device.type,
        devices=config.devices if device.type == "cpu" else [device.index + n for n in range(config.devices)],
        num_nodes=config.nodes,
        strategy="auto" if alone else "ddp",
        max_epochs=config.epochs,
        gradient_clip_val=GRADIENT_CLIP,
        log_every_n_steps=min(10, config.steps_per_epoch),
        num_sanity_val_steps=0,
        enable_model_summary=False,
        logger=TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False),
        callbacks=[ModelCheckpoint(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)],
        plugins=[
            _AtomicCheckpoints(),
            *[LightningEnvironment()] * alone,
        ],  # one device is no cluster, whatever SLURM says
    )
    console.quiet |= not trainer.is_global_zero
    console.print(f"{'Resuming from' if resuming else 'Training into'} {checkpoint}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
        trainer.fit(module, data, ckpt_path=checkpoint if resuming else None, weights_only=True)
    console.print(f"Trained for {trainer.global_step} steps. Use it as a method: {checkpoint}")
    return module
