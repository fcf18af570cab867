import pytest


@pytest.fixture
def unchecked(monkeypatch):
    """Skips a given controller's certificate, which takes seconds for a boost."""
    monkeypatch.setattr("agents.design.exact.given_controller.certify", lambda *_: None)
    monkeypatch.setattr("agents.design.given.nearest_retuning", lambda *_: None)
