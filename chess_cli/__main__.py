"""`python -m chess_cli` is the `chess` command."""

from chess_cli.cli import main

if __name__ == "__main__":
    main()
