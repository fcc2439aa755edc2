"""Run an earlier release of the package, taken from this repository's history, as a peer."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

from rnsgp_pipe.models import Floats

# The last release that bridged gaps by a bank of oscillators.
RELEASE = "f542e4c"

_SMOOTH_ALL = """
import pickle, sys, warnings
import rnsgp_pipe as rp
warnings.simplefilter("ignore")
cases = pickle.load(sys.stdin.buffer)
pickle.dump([rp.smooth(y, sample_rate=rate).signal.values for y, rate in cases], sys.stdout.buffer)
"""


def signals_of_release(cases: Sequence[tuple[Floats, float]]) -> list[Floats] | None:
    """What that release's `rp.smooth` gives for some samples and their rates, or None outside a full clone."""
    repository = Path(__file__).parents[1]
    # The folder stays, so that its kernels are compiled once.
    folder = repository / "build" / f"release-{RELEASE}"
    if not folder.exists():
        archive = subprocess.run(["git", "-C", repository, "archive", RELEASE, "rnsgp_pipe"], capture_output=True)
        if archive.returncode:
            return None
        folder.parent.mkdir(exist_ok=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            unpacked = tempfile.mkdtemp(dir=folder.parent)
            files.extractall(unpacked, filter="data")
        Path(unpacked).rename(folder)
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", _SMOOTH_ALL]
    return pickle.loads(subprocess.check_output(command, input=pickle.dumps(list(cases)), cwd=folder, env=environment))
