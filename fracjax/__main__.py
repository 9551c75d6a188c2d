"""`python -m fracjax`, the same as the `fracjax` command."""

from fracjax._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
