"""Run the tests in a fresh environment with every dependency at the lowest version that pyproject.toml allows.

python scripts/lower_bounds.py [pytest's arguments]
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]


def lowest() -> list[str]:
    """Each `name>=version` as `name==version`."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = project["dependencies"] + project["optional-dependencies"]["fast"]
    bounds = [re.match(r"([\w.-]+)>=([\w.]+)", need) for need in needs]
    if not all(bounds):
        raise ValueError("Every dependency needs a lower bound, written as name>=version.")
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "Scripts" if sys.platform == "win32" else "bin", "python")
        print("Installing", *lowest(), flush=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-e", f"{ROOT}[dev]", *lowest()], check=True)
        return subprocess.run([python, "-m", "pytest", *sys.argv[1:]], cwd=ROOT).returncode


if __name__ == "__main__":
    raise SystemExit(main())
