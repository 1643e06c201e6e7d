"""`python -m zoplan`."""

import sys

from zoplan.app.cli import main

sys.exit(main())
