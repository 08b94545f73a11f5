import base64
import html
import re

import numpy as np
import pytest

from covflow.analysis.reduction import reduce_run
from covflow.report.findings import RunFacts
from covflow.workflow.reduce_settings import Projection, ReduceSettings
from tests.synthetic import poisson_counts

pytestmark = pytest.mark.filterwarnings("error")


def report(folder, counts, name="main", facts=None, **keys):
    statistics = {name: (counts, Projection(ells=(0,)))}
    if name != "main":
        statistics["angular"] = (poisson_counts({"theta": [1, 2, 4]}, mocks=400), Projection())
    reduce_run(str(folder), statistics, ReduceSettings(**keys), facts or RunFacts())
    return (folder / "report.html").read_text(encoding="utf-8")


def titles(page):
    return re.findall(r'<img alt="([^"]*)"', page)


def test_a_full_report_leads_with_the_verdict_and_keeps_users_text_as_text(tmp_path):
    markup = r"<script>alert('$\frac$ 星')</script>"
    counts = poisson_counts(mocks=400)
    counts["dd"][7] *= 1.2
    (tmp_path / "derivatives.txt").write_text("1\n" * 10)
    page = report(
        tmp_path,
        counts,
        markup,
        RunFacts(
            markup, markup, {"covflow": markup}, {markup: markup}, catalogues={markup: markup}
        ),
        derivatives=str(tmp_path / "derivatives.txt"),
        target_accuracy=0.05,
    )
    assert "<script" not in page
    assert f"<h1>{markup}</h1>" in html.unescape(page)
    order = [
        "<h2>Not usable",
        "Outlying mocks",
        "<img",
        "quoted over true",
        "Accuracy",
        "Gain of LC",
    ]
    order += ["cheapest runs", "failed mock", "<td>mock7</td>", "What was measured", "Provenance"]
    positions = [page.index(text) for text in order]
    assert positions == sorted(positions)
    assert titles(page) == [
        *["Correlation function"] * 2,
        *["Correlation matrix", "A and B", "Variance against M", "Error of the covariance"],
        *["Eigenvalues", "Convergence"],
    ]
    for source in re.findall(r'src="([^"]*)"', page):
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert not re.search(r"https?://", page)


def test_one_mock_has_a_report(tmp_path):
    page = report(tmp_path, poisson_counts(mocks=1))
    assert "a covariance needs more" in page
    assert titles(page) == ["Correlation function"]


@pytest.mark.parametrize("fault", ["two mocks", "nothing defined", "identical mocks"])
def test_a_covariance_that_is_no_use_has_a_report(tmp_path, fault):
    counts = poisson_counts(mocks=2)
    if fault == "nothing defined":
        counts["rr"] *= 0
    if fault == "identical mocks":
        counts = counts.map(np.ones_like).assign_attrs(m_a=1)
    page = report(tmp_path, counts)
    assert "Not usable" in page
    assert "Correlation matrix" in titles(page)
