from tests.cli.conftest import command, points  # noqa: F401  (files are written by the command)
