"""Random streams that depend on names and never on the order of work."""

import hashlib
import json

import numpy as np


def random_stream(seed: int, *labels: str | int) -> np.random.Generator:
    """The generator for one purpose, such as `(seed, mock name, "subset", 3)`.

    Stores grow by drawing from these streams, so the derivation must never change.
    """
    digest = hashlib.sha256(json.dumps([seed, *labels]).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest, "little")))
