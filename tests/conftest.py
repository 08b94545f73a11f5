import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of published catalogues and counts, which the project does not carry."""
    folder = os.environ.get("COVFLOW_REFERENCE")
    if not folder:
        pytest.skip("COVFLOW_REFERENCE does not name the folder of reference data")
    return Path(folder).resolve()
