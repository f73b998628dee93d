"""`python -m jaxsapg` is the `jaxsapg` command."""

import gc
import sys

from jaxsapg._storage.interrupts import INTERRUPTED, end_on_interrupt, exit_at_once


def run() -> None:
    end_on_interrupt()
    try:
        # Each collection, and the one at exit, would otherwise walk all that the imports have made.
        gc.disable()
        from jaxsapg.cli import main

        gc.freeze()
        gc.enable()
        status = main()
    except KeyboardInterrupt:
        status = INTERRUPTED
    if status == INTERRUPTED:
        exit_at_once(status)
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
