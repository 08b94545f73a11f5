"""Whether the covflow that wrote stores of format 1 took other points from a file."""

import os
from collections.abc import Sequence

from covflow import files
from covflow.catalogs.loading import check_file
from covflow.catalogs.reading.formats.table import UnreadableFile
from covflow.catalogs.source import Source
from covflow.catalogs.survey.cosmology import Cosmology
from covflow.errors import InputError


def misread_before(
    source: Source, paths: Sequence[files.Location], cosmology: Cosmology | None = None
) -> str | None:
    """Why these files were read wrongly under these keys, or None if they were not."""
    for path in map(os.fspath, paths):
        try:
            check_file(source, path, cosmology)
        except UnreadableFile:
            continue
        except InputError as error:
            return str(error) if files.expand(path) else None
    return None
