"""`python -m pdeopt`."""

import sys

from pdeopt.cli.main import main

sys.exit(main())
