"""`python -m wakeline` is the `wakeline` command."""

from .adapters.cli.main import main

if __name__ == "__main__":
    main()
