"""`python -m spinqsd_tn` is the command, also in a checkout that is not installed."""

from spinqsd_tn.cli import main

if __name__ == "__main__":
    main()
