"""`python -m rnsgp_pipe` is the `rnsgp` command."""

import sys

from rnsgp_pipe.cli import main

if __name__ == "__main__":
    sys.exit(main())
