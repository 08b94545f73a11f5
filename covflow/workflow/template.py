"""The workflow file that `covflow init` writes."""

from importlib import resources
from pathlib import Path

from covflow.errors import InputError


def write_template(name: str) -> Path:
    path = Path(name if name.endswith(".toml") else f"{name}.toml")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(resources.files(__package__).joinpath("template.toml").read_bytes())
    except FileExistsError as error:
        raise InputError(f"{error.filename} exists already. Choose another name.") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}.") from None
    return path
