"""The tables and queries of workload.toml, and the Parquet files that every engine loads."""

import shutil
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

import chdb

ROLLUP_INSERTS = 8


@dataclass(frozen=True)
class Table:
    name: str
    columns: str
    engine: str
    generate: str = ""
    rows: int = 0
    tpch: str = ""
    select: str = ""

    def fields(self) -> list[tuple[str, str]]:
        """Each column's name and type."""
        pairs = (column.split() for column in self.columns.split(", "))
        return [(name, kind) for name, kind in pairs]

    def create(self) -> str:
        return f"CREATE TABLE {self.name} ({self.columns}) ENGINE = {self.engine}"

    def fills(self) -> list[str]:
        """The inserts that fill a rollup, so that its keys repeat across parts."""
        return [f"{self.select} WHERE user % {ROLLUP_INSERTS} = {index}" for index in range(ROLLUP_INSERTS)]


@dataclass(frozen=True)
class Workload:
    raw: list[Table]
    rollup: Table
    queries: dict[str, str]
    scale: float
    folder: Path

    @staticmethod
    def read(root: Path, scale: float) -> "Workload":
        spec = tomllib.loads(Path(__file__).with_name("workload.toml").read_text())
        tables = [Table(name, **fields) for name, fields in spec["tables"].items()]
        (rollup,) = (table for table in tables if table.select)
        raw = [table for table in tables if not table.select]
        return Workload(raw, rollup, spec["queries"], scale, root / f"scale-{scale:g}")

    def parquet(self, table: Table) -> Path:
        return self.folder / f"{table.name}.parquet"

    def generate(self) -> None:
        """Writes the files that are missing."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for table in self.raw:
            if self.parquet(table).exists():
                continue
            print(f"generating {self.parquet(table)}", file=sys.stderr)
            with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
                partial = Path(scratch, "partial.parquet")
                select = self._select(table, scratch)
                chdb.query(f"INSERT INTO FUNCTION file('{partial}', Parquet, '{table.columns}') {select}")
                partial.rename(self.parquet(table))

    def _select(self, table: Table, scratch: str) -> str:
        if not table.tpch:
            return table.generate.format(rows=int(table.rows * self.scale))
        tool = shutil.which("tpchgen-cli") or str(Path(sys.executable).with_name("tpchgen-cli"))
        options = [f"--scale-factor={self.scale:g}", f"--tables={table.tpch}", f"--output-dir={scratch}"]
        subprocess.run([tool, "parquet", *options], check=True, capture_output=True)
        names = ", ".join(name for name, _ in table.fields())
        return f"SELECT {names} FROM file('{scratch}/{table.tpch}.parquet') SETTINGS max_threads = 1"
