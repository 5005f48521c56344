"""The `disinhibit` command, and `python -m disinhibit`."""

import atexit
import gc

from eqx_impl._support.shadowing import our_own


def main() -> None:
    """Run the command line."""
    # Importing and tracing make millions of objects that stay. Collecting less often saves seconds.
    gc.set_threshold(100_000, 10, 10)
    atexit.register(gc.freeze)
    with our_own("cli"):
        from cli import app
    app(prog_name="disinhibit")


if __name__ == "__main__":
    main()
