"""`python -m dpq_beam` is the `dpq` command."""

from dpq_beam.cli.main import main

if __name__ == "__main__":
    main()
