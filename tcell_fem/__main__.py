"""`python -m tcell_fem` is `tcell-fem`."""

from tcell_fem.cli import main

if __name__ == "__main__":
    main()
