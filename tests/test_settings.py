import pytest

from covflow import InputError
from covflow.catalogs.fibres import Fibres
from covflow.catalogs.mocks.generators import Generator
from covflow.catalogs.reading.formats.table import FileOptions
from covflow.catalogs.survey.geometry import Geometry
from covflow.settings import EdgeRange
from covflow.workflow.cluster_settings import ClusterSettings
from covflow.workflow.reduce_settings import ReduceSettings


@pytest.mark.parametrize("spell", [str.upper, str.lower, str.title, " {} ".format])
@pytest.mark.parametrize(
    ("table", "key", "word", "others"),
    [
        (ClusterSettings, "kind", "slurm", {}),
        (Generator, "generator", "lognormal", {"count": 1}),
        (ReduceSettings, "estimator", "landy-szalay", {}),
        (ReduceSettings, "method", "lc", {}),
        (EdgeRange, "spacing", "log", {"start": 1, "stop": 2}),
        (Geometry, "nz_kind", "counts", {"nz": "Table.TXT"}),
        (Fibres, "strategy", "OS2sub", {"rp": 1}),
    ],
)
def test_words_are_taken_in_any_case(table, key, word, others, spell):
    parsed = table.parse({key: spell(word), **others})
    assert getattr(parsed, key) == word
    assert all(getattr(parsed, other) == value for other, value in others.items())


def test_lists_of_words_are_taken_in_any_case():
    assert Geometry.parse({"box": 1, "periodic": ["Z", "y"]}).periodic == ("y", "z")


def test_a_wrong_word_is_quoted_as_written_and_blanks_stay_apart():
    with pytest.raises(InputError, match=r"kind: should be 'local'.*not 'PBS'"):
        ClusterSettings.parse({"kind": "PBS"})
    assert FileOptions.parse({"delimiter": "\t"}).delimiter == "\t"
