"""Wall time of commands that have next to nothing to do, beside those of another checkout.

python benchmarks/start_up.py [OTHER_CHECKOUT] [--rounds 3]
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import tomli_w
from peers import timed
from runs import small_mocks, table

RUN, REDUCE = ("run", "tiny.toml"), ("reduce", "runs/tiny")
STEPS = {"A tiny run": RUN, "A run with nothing to count": RUN, "A tiny reduction": REDUCE}


def seconds(checkout: Path, folder: Path, arguments: tuple[str, ...]) -> float:
    command = [sys.executable, "-c", "from covflow.cli import main; main()", *arguments]
    variables = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(folder / "numba")}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # or every import would be compiled afresh
    options = {"cwd": folder, "env": variables, "check": True, "capture_output": True}
    return timed(subprocess.run, command, **options)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", nargs="*", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    checkouts = [each.resolve() for each in (Path(__file__).parents[1], *options.other)]
    with tempfile.TemporaryDirectory() as name:
        folders = {each: Path(name, str(number)) for number, each in enumerate(checkouts)}
        times = {}
        for checkout, folder in folders.items():
            folder.mkdir()
            (folder / "tiny.toml").write_text(tomli_w.dumps(small_mocks(20, 2)))
            times[checkout] = {"The first run, which compiles": [seconds(checkout, folder, RUN)]}
        for checkout in checkouts * options.rounds:
            shutil.rmtree(folders[checkout] / "runs")
            for step, arguments in STEPS.items():
                took = seconds(checkout, folders[checkout], arguments)
                times[checkout].setdefault(step, []).append(took)
    table(
        {
            checkout.name: {step: f"{statistics.median(each):.1f} s" for step, each in row.items()}
            for checkout, row in times.items()
        }
    )


if __name__ == "__main__":
    main()
