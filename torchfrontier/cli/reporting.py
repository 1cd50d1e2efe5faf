"""How the commands report mistakes and warnings: a paragraph each, and no traceback."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from torchfrontier.core.errors import FrontierError, FrontierWarning
from torchfrontier.results.output.markup import printable
from torchfrontier.system.files import remedy


@contextmanager
def plain_messages(about: str = "") -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FrontierWarning)
        try:
            yield
        except FrontierError as error:
            raise click.ClickException(printable(f"{about}{error}")) from None
        except BrokenPipeError:
            raise  # click ends quietly when the reader of the output has gone
        except OSError as error:
            place = "" if error.filename is None else f"{error.filename}: "
            raise click.ClickException(printable(f"{place}{error.strerror or error}. {remedy(error)}")) from None
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                click.echo(printable(f"Warning: {about}{message}"), err=True)


def spell_out_what_the_terminal_lacks() -> None:
    """Output that goes to a file in a Windows code page has no Greek, say."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
