"""`python -m mcl_localizer` is the `mcl_localizer` command."""

import sys

from mcl_localizer.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
