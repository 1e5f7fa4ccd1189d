"""Ways to spoil a sound input. Each takes bytes and a seeded `random.Random`, and gives bytes."""

import io
import json
import re
import sqlite3
import zipfile
from contextlib import closing, suppress

import numpy as np

NUMBERS = [0, -1, 1, 2, 0.5, -0.0, 255, 65536, 2**31, 2**63, 10**30, 1e-320, 1e308, -1e308]
VALUES = [*NUMBERS, float("nan"), float("inf"), None, True, "", "x", "\ud800", [], {}, [[]], [None]]
TOKENS = [
    *map(str, NUMBERS),
    *("", "nan", "inf", "1e999", "9" * 5000, "1,5", "1.2.3", "n/a", "true", "null", "٣", "²", "é"),
    *('"', "'", '""', ",", ";", "\t", "\n", "#", ":", "=", "[", "]", "{", "}", "[]", "{}", "\\"),
    *("epc", "time", "0000-00-00", "25:61:61", "[" * 3000, " " * 3000, "a" * 200_000),
]
_TOKEN = re.compile(rb'-?\d+(?:\.\d+)?|"[^"\n]*"|\w+')


def of_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 2, 4, 30])
        match rng.randrange(7):
            case 0 | 1 if data:
                data[at - 1] ^= 1 << rng.randrange(8)
            case 2:
                data[at : at + size] = rng.randbytes(size)
            case 3:
                data[at : at + size] = rng.choice([b"\0", b"\xff", b"\x7f"]) * size
            case 4:
                del data[at : at + size]
            case 5:
                data[at:at] = data[rng.randrange(at + 1) :][:size]
            case _:
                del data[at:]
    return bytes(data)


def of_text(data, rng):
    """Mostly a word, a number or a line, which gets further into a parser than a stray byte."""
    for _ in range(rng.choice([1, 1, 2, 3])):
        tokens, lines, way = list(_TOKEN.finditer(data)), data.split(b"\n"), rng.random()
        if way < 0.7 and tokens:
            token = rng.choice(tokens)
            new = rng.choice(TOKENS).encode() if way < 0.55 else rng.choice(tokens)[0]
            data = data[: token.start()] + new + data[token.end() :]
        elif way < 0.85:
            lines[rng.randrange(len(lines))] = rng.choice([b"", *lines])
            data = b"\n".join(lines)
        else:
            data = of_bytes(data, rng)
    return data


def of_json(data, rng):
    """Mostly still JSON, with a value of another size or type, or without a key."""
    if rng.random() < 0.15:
        return of_text(data, rng)
    node = root = json.loads(data)
    while node:
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if isinstance(node[key], dict | list) and node[key] and rng.random() < 0.8:
            node = node[key]
            continue
        if rng.random() < 0.2:
            del node[key]
        else:
            node[key] = rng.choice(VALUES)
        break
    return json.dumps(root).encode()


def of_archive(data, rng):
    """Mostly one member of a workbook or an .npz, with the archive's checksums made good."""
    if rng.random() < 0.2:
        return of_bytes(data, rng)
    spoilt = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(spoilt, "w") as new:
        names = old.namelist()
        chosen = rng.choice(names + 5 * [name for name in names if "sheet" in name])
        for name in names:
            spoil = of_array if name.endswith(".npy") else of_text
            if name != chosen:
                new.writestr(name, old.read(name))
            elif rng.random() < 0.9:
                new.writestr(name, spoil(old.read(name), rng))
    return spoilt.getvalue()


def of_array(data, rng):
    if rng.random() < 0.3:
        return of_text(data[:128], rng) + data[128:]
    array, file = np.load(io.BytesIO(data)), io.BytesIO()
    with suppress(ValueError, TypeError, OverflowError, IndexError), np.errstate(all="ignore"):
        match rng.randrange(4):
            case 0:
                array = array.real.astype(rng.choice(["f2", "i1", "u8", "?", "U4", "M8[s]", "O"]))
            case 1:
                array = rng.choice([array.T, array[None], array.ravel(), array[:0], array[..., :1]])
            case _:
                array.flat[rng.randrange(array.size)] = rng.choice(VALUES[: len(NUMBERS) + 2])
    np.save(file, array)
    return file.getvalue()


def of_database(data, rng):
    """A torn page, a file cut short, or a cell that a hand has changed."""
    if rng.random() < 0.4:
        at = rng.randrange(len(data) // 4096) * 4096 + rng.choice([0, 8, 3900, 4000])
        spoilt = data[:at] + of_bytes(data[at : at + 96], rng)[:96].ljust(96) + data[at + 96 :]
        return spoilt if rng.random() < 0.8 else data[:at]
    with closing(sqlite3.connect(":memory:")) as database:
        database.deserialize(data)
        tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        table = rng.choice(tables.fetchall())[0]
        rows = database.execute(f"SELECT rowid, * FROM {table}")
        names, rows = [column[0] for column in rows.description], rows.fetchall()
        with suppress(sqlite3.IntegrityError, IndexError, OverflowError), database:
            row, column = rng.choice(rows), rng.randrange(1, len(names))
            value = rng.choice([*NUMBERS, None, "x", b"\xff"])
            if str(row[column]).startswith(("{", "[")):
                value = of_json(row[column].encode(), rng).decode(errors="replace")
            change = f"UPDATE {table} SET {names[column]} = ?1"
            change = f"DELETE FROM {table}" if rng.random() < 0.1 else change
            database.execute(f"{change} WHERE rowid = ?2", (value, row[0]))
        return database.serialize()
