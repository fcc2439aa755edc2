"""The `rnsgp` command, with a trap in every process: `python tripwire.py ARGUMENTS`.

The trap springs just before a file that matches TRIP_AT is written. TRIP_DOES says what happens. With TRIP_ONCE, the
name of a file to create, it springs only the first time.
"""

import os
import re
import signal
import sys
import time

from rnsgp_pipe import cli
from rnsgp_pipe.files import folder as storage

ACTIONS = {
    "kill the run": lambda: os.killpg(0, signal.SIGKILL),
    "kill the worker": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "suspend the worker": lambda: os.kill(os.getpid(), signal.SIGSTOP),
    "hang": lambda: time.sleep(600),
}


# Bound here, since Dask imports a worker's preload module twice.
def trapped(folder, path, data, put=storage._LocalFolder._put):
    if re.search(os.environ["TRIP_AT"], path):
        try:
            if once := os.environ.get("TRIP_ONCE"):
                open(once, "x").close()
        except FileExistsError:
            pass
        else:
            ACTIONS[os.environ["TRIP_DOES"]]()
    put(folder, path, data)


# Worker processes import the main module too, which arms them.
storage._LocalFolder._put = trapped

if __name__ == "__main__":
    # A shell starts background jobs with Ctrl-C ignored, and the tests may be one, or be under nohup.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    if os.environ["TRIP_DOES"] == "suspend the worker":
        from rnsgp_pipe.pipeline.cluster import executor

        executor._SILENCE_SECONDS = 2.0
    sys.exit(cli.main())
