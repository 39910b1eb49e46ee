import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("SPARSEOPT_EXAMPLES", "100")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["installed", "scipy_only"])
def backends(request, monkeypatch):
    """Runs a test with whatever SuiteSparse is installed, and again without."""
    if request.param == "scipy_only":
        monkeypatch.setenv("SPARSEOPT_NO_SUITESPARSE", "1")
    return request.param


@pytest.fixture
def distant_third_level(monkeypatch):
    """So that layouts are the same on every processor."""
    monkeypatch.setattr("sparseopt._ext.cpu.NEAR_THIRD_LEVEL_BYTES", 0)
    monkeypatch.setattr("sparseopt._ext.cpu.AWAITS_MANY_LINES", False)
