"""`python -m jaxmest`."""

from jaxmest.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
