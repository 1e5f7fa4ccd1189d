"""The sounding file."""

from pathlib import Path

from reader_ctl.files.documents import check_format, read_json, validate
from reader_ctl.files.output import write_text
from reader_ctl.files.text import MEGABYTE
from reader_ctl.model.arguments import checked
from reader_ctl.model.sounding import Sounding

FORMAT = 1


class SoundingFile(Sounding):
    """A sounding that can save itself."""

    @checked
    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write the file. An existing one is kept unless `force`."""
        write_text(Path(path), self.model_dump_json(indent=1) + "\n", force)


def load_sounding(path: str | Path) -> SoundingFile:
    """Read a file that `sound` wrote."""
    data = read_json(Path(path), MEGABYTE)
    check_format(data, "sounding", FORMAT, path)
    return validate(SoundingFile, data, path)
