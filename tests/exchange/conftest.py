import pytest


@pytest.fixture
def succeed(command, tmp_path, monkeypatch):
    """Run a command in `tmp_path`, drawing no report, and return what it printed."""
    from covflow.analysis import reduction

    monkeypatch.setattr(reduction, "render_report", lambda *_: "")
    monkeypatch.chdir(tmp_path)

    def call(line):
        status, text = command(*line.split())
        assert status == 0, text
        return text

    return call


@pytest.fixture
def refuse(command, succeed, tmp_path):
    """Run a command that must stop with `message`, and leave no trace."""

    def call(line, message):
        before = sorted(tmp_path.rglob("*"))
        status, text = command(*line.split())
        assert (status, message in text) == (2, True), text
        assert sorted(tmp_path.rglob("*")) == before

    return call
