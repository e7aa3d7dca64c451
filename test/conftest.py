import os
from pathlib import Path

import pytest
from hypothesis import settings

# Set before numpy loads. Idle BLAS threads spin, and take the cores from the processes under test.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Processes that tests start must run this tree, whatever else is installed.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def mcl_data():
    """The folder of real recordings and maps. Tests that need it are skipped without it."""
    if not os.environ.get("MCL_DATA"):
        pytest.skip("MCL_DATA is not set")
    return Path(os.environ["MCL_DATA"]).resolve()
