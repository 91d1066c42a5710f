import pytest


@pytest.fixture(autouse=True)
def through_the_writers(monkeypatch):
    """These tests pass pictures through unchanged to try the writers, which a copy would go round."""
    monkeypatch.setattr("deblur_cli.jobs.commands.restore.can_copy", lambda *_: False)
