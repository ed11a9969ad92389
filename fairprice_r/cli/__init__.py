"""The command line. It parses and prints; each command imports what it needs when it runs."""

from typing import Any

import click

from fairprice_r.cli import (
    alternatives,
    audit,
    bootstrap,
    compare,
    datasets,
    demo,
    diff,
    disparity,
    doctor,
    export,
    fit,
    import_model,
    parity,
    price,
    repair,
    reproduce,
    show,
    tabulate,
)
from fairprice_r.cli.flags import worded
from fairprice_r.errors import FailedCheck, FairpriceError
from fairprice_r.version import __version__

_INTERRUPTED = 130  # The shell's status after Ctrl-C: 128 + SIGINT.


class _Refusal(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        from fairprice_r.cli.console import reporting

        try:
            with reporting(ctx):
                return super().invoke(ctx)
        except FailedCheck as error:
            raise click.ClickException(worded(error, ctx)) from None
        except FairpriceError as error:
            raise _Refusal(worded(error, ctx)) from None
        except MemoryError:
            raise _Refusal(
                "The job ran out of memory. Use fewer rows or a smaller model."
            ) from None
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(_INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="fairprice-r")
def main() -> None:
    """Fair insurance pricing with R's own models. Start with: fairprice demo

    DATA is a file, a folder, a pattern in quotes, - for standard input, or cas:NAME for a table
    of CASdatasets. The exit status is 0 for success, 1 when a check that was asked for fails, and
    2 for bad input.
    """


_MODULES = (
    demo,
    doctor,
    datasets,
    fit,
    import_model,
    show,
    price,
    export,
    bootstrap,
    audit,
    disparity,
    diff,
    alternatives,
    tabulate,
    repair,
    parity,
    compare,
    reproduce,
)
for _module in _MODULES:
    main.add_command(_module.command)
