"""`python -m controlsim` is the `controlsim` command."""

from controlsim.cli import main

if __name__ == "__main__":
    main()
