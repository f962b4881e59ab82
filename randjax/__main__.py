"""`python -m randjax`."""

from randjax.cli import main

if __name__ == "__main__":
    main()
