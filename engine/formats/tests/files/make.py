"""Writes the files beside it, with the tools whose output they stand for.

    pip install pandas polars pyarrow duckdb && python engine/formats/tests/files/make.py

They were made with pandas 3.1, Polars 2.2, pyarrow 26 and DuckDB 2.0. pyarrow's Spark flavour stands in for Spark.
"""

import datetime
import os
import re
import uuid
import zipfile
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

ID = uuid.UUID("00112233-4455-6677-8899-aabbccddeeff")


def write_times() -> None:
    distant = [datetime.datetime(9999, 12, 31, 23, 59, 59, 999999), datetime.datetime(1, 1, 1), None]
    near = pa.array([1_704_164_645_123_456_789, 0, None], pa.timestamp("ns"))
    table = pa.table({"far": distant, "near": near, "list": [distant[:1], [], None]})
    pq.write_table(table, "int96.parquet", flavor="spark", store_schema=False)

    # Parquet has no seconds, so pyarrow changes the unit of the second column.
    times = pd.to_datetime(["2024-01-02 03:30+05:30"])
    pd.DataFrame({"t": times, "seconds": times.as_unit("s")}).to_parquet("offset.parquet")

    frequencies = {"y": "Y", "q": "Q-MAR", "m": "M", "w": "W", "b": "B", "d": "D", "h": "h"}
    periods = {name: pd.PeriodIndex(["2024-02-14 05:00", None], freq=freq) for name, freq in frequencies.items()}
    pd.DataFrame(periods).to_parquet("periods.parquet")

    duckdb.sql(f"""COPY (SELECT TIME '01:02:03.5' AS t, UUID '{ID}' AS id, [UUID '{ID}'] AS ids, 20240102 AS day)
                   TO 'duckdb.parquet'""")


def patch_footer(source: str, target: str, pattern: bytes, replacement: bytes) -> None:
    """Changes numbers in the footer's Thrift without changing its length."""
    patched, count = re.subn(pattern, replacement, Path(source).read_bytes(), flags=re.DOTALL)
    assert count == 1
    Path(target).write_bytes(patched)


def write_footers() -> None:
    pq.write_table(pa.table({"n": [1, 2, 3]}), "brotli.parquet", compression="brotli", store_schema=False)

    # The file's count of rows comes just before its list of row groups.
    patch_footer("brotli.parquet", "zero-rows.parquet", rb"\x16\x06\x19\x1c", b"\x16\x00\x19\x1c")
    # The offset of the data is followed by that of the dictionary, which is 4.
    patch_footer("brotli.parquet", "zero-offset.parquet", rb"\x26.\x26\x08", b"\x26\x08\x26\x00")


def write_polars() -> None:
    frame = pl.DataFrame(
        {
            "n": [1, None],
            "s": ["a string of over twelve bytes", None],
            "kind": pl.Series(["x", "y"], dtype=pl.Categorical),
            "t": [datetime.time(1, 2, 3), None],
            "list": [[1.5], []],
        }
    )
    frame.write_ipc("polars.arrow")
    frame.write_ipc("polars-zstd.arrow", compression="zstd")
    frame.write_ipc_stream("polars.arrows")


def write_archives() -> None:
    frame = pd.DataFrame({"city": ["Oslo", "Rome"], "n": [1, 2]})
    for extension in ["xz", "bz2", "zip"]:
        frame.to_csv(f"pandas.csv.{extension}")

    with zipfile.ZipFile("two-files.zip", "w") as archive:
        archive.writestr("a.csv", "1\n")
        archive.writestr("b.csv", "2\n")
    with zipfile.ZipFile("macos.zip", "w") as archive:
        archive.writestr("data/", "")
        archive.writestr("data/a.csv", "n\n1\n")
        archive.writestr("__MACOSX/data/._a.csv", "attributes")


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    write_times()
    write_footers()
    write_polars()
    write_archives()
