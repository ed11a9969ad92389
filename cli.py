"""`python cli.py ...` is `fairprice ...`."""

from fairprice_r.cli import main

if __name__ == "__main__":
    main()
