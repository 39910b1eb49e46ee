import os
from pathlib import Path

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


@pytest.fixture(scope="session")
def matrices():
    folder = os.environ.get("SPARSEOPT_MATRICES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SPARSEOPT_MATRICES does not name a folder of real matrices")
    return Path(folder)


@pytest.fixture(params=["installed", "scipy_only"])
def backends(request, monkeypatch):
    """Runs a test with whatever SuiteSparse is installed, and again without."""
    if request.param == "scipy_only":
        monkeypatch.setenv("SPARSEOPT_NO_SUITESPARSE", "1")
    return request.param
