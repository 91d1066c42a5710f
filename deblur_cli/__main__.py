"""Run the command as `python -m deblur_cli`."""

from deblur_cli.cli.main import main

if __name__ == "__main__":
    main()
