"""How the commands report mistakes and warnings: a paragraph each, and no traceback."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from torchfrontier.core.errors import FrontierError, FrontierWarning


@contextmanager
def plain_messages() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FrontierWarning)
        try:
            yield
        except FrontierError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise  # click ends quietly when the reader of the output has gone
        except OSError as error:
            raise click.ClickException(
                f"{error.filename}: {error.strerror}. Check the path and its permissions."
            ) from None
        finally:
            for warning in caught:
                click.echo(f"Warning: {warning.message}", err=True)
