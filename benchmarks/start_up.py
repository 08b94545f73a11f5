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
from runs import small_mocks
from timing import parse, table, timed

RUN, REDUCE = ("run", "tiny.toml"), ("reduce", "runs/tiny")
STEPS = {"A tiny run": RUN, "A run with nothing to count": RUN, "A tiny reduction": REDUCE}


def seconds(checkout: Path, folder: Path, arguments: tuple[str, ...], is_quick: bool) -> float:
    command = [sys.executable, "-c", "from covflow.cli import main; main()", *arguments]
    variables = os.environ | {"PYTHONPATH": str(checkout)}
    if not is_quick:
        variables["NUMBA_CACHE_DIR"] = str(folder / "numba")
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # or every import would be compiled afresh
    options = {"cwd": folder, "env": variables, "check": True, "capture_output": True}
    return timed(subprocess.run, command, **options)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", nargs="*", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, rounds=1)
    checkouts = [each.resolve() for each in (Path(__file__).parents[1], *options.other)]
    with tempfile.TemporaryDirectory() as name:
        folders = {each: Path(name, str(number)) for number, each in enumerate(checkouts)}
        times = {checkout: {} for checkout in checkouts}
        first = [] if options.quick else [{"The first run, which compiles": RUN}]
        for steps in [*first, *[STEPS] * options.rounds]:
            for checkout, folder in folders.items():
                folder.mkdir(exist_ok=True)
                (folder / "tiny.toml").write_text(tomli_w.dumps(small_mocks(20, 2)))
                shutil.rmtree(folder / "runs", ignore_errors=True)
                for step, arguments in steps.items():
                    took = seconds(checkout, folder, arguments, options.quick)
                    times[checkout].setdefault(step, []).append(took)
    table(
        {
            checkout.name: {step: f"{statistics.median(each):.1f} s" for step, each in row.items()}
            for checkout, row in times.items()
        }
    )


if __name__ == "__main__":
    main()
