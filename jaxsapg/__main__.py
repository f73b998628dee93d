"""`python -m jaxsapg` is the `jaxsapg` command."""

import gc
import sys


def run() -> None:
    # Each collection, and the one at exit, would otherwise walk all that the imports have made.
    gc.disable()
    from jaxsapg.cli import main

    gc.freeze()
    gc.enable()
    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
