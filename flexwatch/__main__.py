"""`python -m flexwatch`."""

from flexwatch.cli import main

if __name__ == "__main__":
    main()
