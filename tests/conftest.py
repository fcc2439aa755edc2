import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def imu():
    """The folder of real recordings."""
    folder = os.environ.get("RNSGP_DATA")
    if not folder:
        pytest.skip("needs the real recordings: set RNSGP_DATA to their folder")
    return Path(folder)
