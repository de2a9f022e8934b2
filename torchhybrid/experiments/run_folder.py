"""Each config owns one folder, so that results never mix and are never overwritten."""

import hashlib
import json
import shutil
import uuid
from pathlib import Path

from ruamel.yaml import YAML

from torchhybrid import __version__
from torchhybrid.experiments.config import RUN_FORMAT, Run
from torchhybrid.files.atomic import atomic_write

MANIFEST = "run.json"


def fingerprint(config: Run, files: set[Path]) -> str:
    """A hash of all that results depend on: the settings, the input files' bytes and the version."""
    settings = config.model_dump_json(exclude={"name", "output", "device"}, exclude_defaults=True)
    digest = hashlib.sha256(f"{__version__} {settings}".encode())
    for path in sorted(files):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _owner(folder: Path) -> str | None:
    try:
        return json.loads((folder / MANIFEST).read_bytes())["fingerprint"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _create(folder: Path, config: Run, mark: str) -> None:
    """Rename a finished folder into place, which fails harmlessly if another run holds the name."""
    draft = folder.with_name(f".{uuid.uuid4().hex}")
    try:
        with atomic_write(draft / "config.yaml") as file:
            YAML(pure=True).dump(config.model_dump(mode="json"), file)
        with atomic_write(draft / MANIFEST) as file:
            file.write(json.dumps({"format_version": RUN_FORMAT, "fingerprint": mark}).encode())
        try:
            draft.rename(folder)
        except OSError:
            if not folder.exists():
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def claim(config: Run, files: set[Path]) -> Path:
    """`output/name`, or `output/name-<hash>` if another config has been run under that name."""
    mark = fingerprint(config, files)
    plain, marked = (Path(config.output).expanduser() / name for name in (config.name, f"{config.name}-{mark[:8]}"))
    if _owner(marked) == mark:
        return marked
    for folder in (plain, marked):
        if _owner(folder) is None:
            _create(folder, config, mark)
        if _owner(folder) == mark:
            return folder
    raise ValueError(f"{plain} and {marked} both hold something else. Choose another name.")
