"""`python -m fem_on` is the `fem-on` command."""

from fem_on.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
