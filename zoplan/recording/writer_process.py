"""The process that writes a recording. If the program is killed, it still finishes the file."""

import contextlib
import gzip
import json
import os
import pickle
import sys
import time
from collections.abc import Iterator
from typing import Any, BinaryIO

from mcap.writer import Writer

from zoplan.processes import give_way
from zoplan.recording.format import METADATA, MODEL, VERSION, schema, with_nulls

_SYNC_SECONDS = 1.0
_LAST_NANOSECOND = 2**63


def serve() -> None:
    """Write what standard input brings into the file whose descriptor is the first argument."""
    give_way()
    try:
        with open(int(sys.argv[1]), "wb") as file:
            _write(_received(sys.stdin.buffer), file)
    except OSError as error:
        print(error, flush=True)
        sys.exit(1)


def _received(pipe: BinaryIO) -> Iterator[Any]:
    with contextlib.suppress(EOFError, pickle.UnpicklingError):  # the input may end in mid-batch
        while True:
            yield pickle.load(pipe)


def _write(items: Iterator[Any], file: BinaryIO) -> None:
    writer = Writer(file, use_chunking=False)
    header, model = next(items)
    writer.start()
    writer.add_metadata(METADATA, {"version": str(VERSION), "header": json.dumps(header)})
    if model:
        writer.add_attachment(0, 0, MODEL, "application/gzip", gzip.compress(model, 1))
    channels: dict[str, int] = {}
    writer.flush()
    print(flush=True)
    synced = time.monotonic()
    for batch in items:
        for sequence, topic, message in batch:
            if topic not in channels:
                channels[topic] = _channel(writer, topic, message)
            stamp = 1e9 * message["time"]
            stamp = round(stamp) if 0 <= stamp < _LAST_NANOSECOND else 0
            writer.add_message(channels[topic], stamp, _encoded(message), stamp, sequence % 2**32)
        writer.flush()
        if time.monotonic() > synced + _SYNC_SECONDS:  # a robot's computer may lose its power
            os.fsync(file.fileno())
            synced = time.monotonic()
    writer.finish()


def _channel(writer: Writer, topic: str, first: dict[str, Any]) -> int:
    name = f"zoplan.{topic[1:].capitalize()}"
    known = writer.register_schema(name, "jsonschema", json.dumps(schema(topic, first)).encode())
    return int(writer.register_channel(topic, "json", known))


def _encoded(message: dict[str, Any]) -> bytes:
    try:
        return json.dumps(message, allow_nan=False, separators=(",", ":")).encode()
    except ValueError:
        return _encoded(with_nulls(message))
