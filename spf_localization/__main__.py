"""`python -m spf_localization` is `spfloc`."""

import sys

from spf_localization.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
