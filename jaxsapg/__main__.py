"""`python -m jaxsapg` is the `jaxsapg` command."""

import sys

from jaxsapg.cli import main

sys.exit(main())
