"""The commands, one a module. Each imports the heavy parts only once it runs."""


def main() -> None:
    """The `flexmarket` command."""
    from flexmarket.cli.app import app  # here, because every worker process imports this module

    app(prog_name="flexmarket")
