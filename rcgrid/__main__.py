"""``python -m rcgrid`` is the ``rcgrid`` command."""

from rcgrid.cli.app import main

if __name__ == "__main__":
    main()
