"""XML, as in an Alien reader's tag lists and notifications."""

import re
from xml.etree import ElementTree

from reader_ctl.errors import InputError
from reader_ctl.files.layouts.base import Source, Table
from reader_ctl.files.layouts.records import table_of


def read(source: Source) -> Table | None:
    if not re.match(r"\s*<[?!A-Za-z][^\n]*\s*<", source.text[:1000]):
        return None
    # A log is many documents in a row. Inside one root, none of them can declare an entity.
    text = re.sub(r"<\?xml[^<>]*>", "", source.text)
    try:
        root = ElementTree.fromstring(f"<log>{text}</log>")
        return table_of(source.path, enumerate(map(_value, root), 1))
    except (ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"{source.path}: not valid XML: {error}") from error


def _value(element: ElementTree.Element) -> object:
    if not len(element) and not element.attrib:
        return (element.text or "").strip() or None
    children: dict[str, list[object]] = {key: [text] for key, text in element.attrib.items()}
    for child in element:
        children.setdefault(child.tag.rpartition("}")[2], []).append(_value(child))
    if element.text and element.text.strip():
        children["value"] = [element.text.strip()]
    return {name: same if len(same) > 1 else same[0] for name, same in children.items()}
