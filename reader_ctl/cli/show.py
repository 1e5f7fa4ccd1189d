from pathlib import Path
from typing import Annotated

import typer

from reader_ctl.cli.common import BookArgument, Force, Json, emit


def command(
    book: BookArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The page; BOOK's name with .html.")
    ] = None,
    compare: Annotated[
        Path | None, typer.Option(metavar="BOOK", help="A second codebook to set beside it.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Show a codebook's beams and coverage, on one offline page."""
    from reader_ctl.codebooks.page import show

    page = show(book, output or book.parent / f"{book.stem}.html", compare=compare, force=force)
    emit(as_json, {"output": page}, f"Open {page} in a browser.")
