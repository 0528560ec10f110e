"""`python -m pleass_cli` is the `pleass` command."""

from pleass_cli.main import main

if __name__ == "__main__":
    main()
