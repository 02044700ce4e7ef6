"""The `stochepi` command. Heavy imports wait inside the commands, to keep --help quick."""

import warnings
from typing import Any

import click

from stochepi._version import __version__
from stochepi.cli.run import list_scenarios, run
from stochepi.errors import StochepiError


class _Commands(click.Group):
    """Turns the package's errors and warnings into one line each, with no traceback."""

    def invoke(self, context: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **_: click.echo(
                f"Warning: {message}", err=True
            )
            try:
                return super().invoke(context)
            except BrokenPipeError:
                raise
            except (StochepiError, OSError) as error:
                raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="stochepi")
def main() -> None:
    """What noise does to an epidemic under feedback control. Try: stochepi run sirc"""


main.add_command(run)
main.add_command(list_scenarios)
