"""Random inserts, ALTERs, mutations, partition commands and merges."""

from dataclasses import replace
from itertools import count

import differences
from expressions import Column, Expressions, Pin
from script import Change, change, either, listed, optional
from tables import MAP_KEYS, Rule, Table, default_for
from values import INTEGER_TYPES, Domains, integer_range


class Changes:
    """Writes changes to one table, and keeps its description up to date. None means that a change does not apply."""

    def __init__(self, domains: Domains, table: Table) -> None:
        self.domains = domains
        self.random = domains.random
        self.table = table
        self.alter = f"ALTER TABLE {table.name}"
        self.optimize = f"OPTIMIZE TABLE {table.name} FINAL"
        self.numbers = count(1)
        # The session's zone at the time of the change.
        self.zone = "UTC"

    def any(self, zone: str) -> Change:
        self.zone = zone
        if self.table.is_frozen:
            return self.insert()

        makers = [self.insert] * 4 + [self.update, self.delete, self.merge, self.partition_command] * 2
        makers += [self.add_column, self.add_column, self.drop_column, self.rename_column, self.widen_column]
        makers += [self.narrow_column, self.clear_column, self.copy_rows, self.zero_and_add, self.hold_mutations]
        makers += [self.delete_by_subquery, self.update_two, self.materialize_column, self.whole_table_command]
        makers += [self.extend_enum, self.extend_key]
        return self.random.choice(makers)() or self.insert()

    def _expressions(self, columns: list[Column], pin: Pin = Pin.NONE) -> Expressions:
        return Expressions(self.domains, columns, self.zone, pin)

    def _stored_columns(self) -> list[Column]:
        return [column for column in self.table.columns if not column.is_computed]

    def _free_column(self, pin: Pin = Pin.NONE) -> Column | None:
        """A column that no rule folds, and that is pinned at most so far."""
        if self.table.rule in (Rule.SUM, Rule.AGGREGATE):
            return None
        free = [column for column in self._stored_columns() if column.pin <= pin]
        return self.random.choice(free) if free else None

    def insert(self) -> Change:
        table = self.table
        columns = [column for column in self._stored_columns() if not column.default or self.random.random() < 0.4]
        rows = []
        keys = set()

        for _ in range(self.random.choice([1, 3, 8, 15, 30])):
            row = {column.name: self._value(column) for column in columns}
            key = tuple(row[column.name] for column in table.key)
            if table.has_spread_keys and key in keys:
                # Neither of two rows in different parts of one insert is the newer.
                continue
            keys.add(key)

            if table.rule is Rule.COLLAPSE and not table.is_frozen:
                # Only alternating signs collapse to the same row whenever parts merge.
                table.signs[key] = "-1" if table.signs.get(key) == "1" else "1"
                row["sign"] = table.signs[key]
            rows.append(f"({', '.join(row.values())})")

        names = ", ".join(column.name for column in columns)
        return change(f"INSERT INTO {table.name} ({names}) VALUES {listed(rows)}")

    def bulk_insert(self) -> Change:
        columns = [column for column in self._stored_columns() if not column.default]
        values = []
        for salt, column in enumerate(columns):
            domain = column.domain
            choices = [domain.typed(literal) for literal in domain.literals] + ["NULL"] * domain.is_nullable
            # Values come scattered, or in runs, which storage encodes in other ways.
            pick = self.random.choice([f"intHash32(number + {salt})", "intDiv(number, 700)"])
            values.append("number" if column.name == "id" else f"[{', '.join(choices)}][{pick} % {len(choices)} + 1]")

        names = ", ".join(column.name for column in columns)
        rows = self.random.choice([1100, 3000, 9000])
        return change(f"INSERT INTO {self.table.name} ({names}) SELECT {', '.join(values)} FROM numbers({rows})")

    def _value(self, column: Column) -> str:
        if column.name == "id":
            return str(next(self.numbers))
        if column.domain.is_nullable and self.random.random() < 0.25:
            return "NULL"
        return self.random.choice(column.domain.literals)

    def copy_rows(self) -> Change | None:
        if self.table.rule is not Rule.KEEP:
            return None
        names = ", ".join(column.name for column in self._stored_columns())
        condition = self._expressions(self.table.columns).condition()
        return change(
            f"INSERT INTO {self.table.name} ({names}) SELECT {names} FROM {self.table.name} WHERE {condition}"
        )

    def merge(self) -> Change | None:
        if not self.table.is_merge_tree:
            return None
        if self.table.partitions and self.random.random() < 0.3:
            return change(f"OPTIMIZE TABLE {self.table.name} PARTITION {self.random.choice(self.table.partitions)}")
        return change(self.optimize)

    def _mutation_scope(self) -> tuple[list[str], Expressions]:
        """What must run before a mutation, and the columns that its filter may read.

        A mutation sees the stored rows. Where those fold, it picks whole keys, or follows a full merge.
        """
        table = self.table
        if table.rule is Rule.KEEP:
            return [], self._expressions(self._stored_columns())
        if table.has_spread_keys or table.rule is Rule.COLLAPSE or self.random.random() < 0.5:
            return [], self._expressions(table.key)
        return [self.optimize], self._expressions(self._stored_columns())

    def _in_partition(self) -> str:
        if self.table.partitions and self.random.random() < 0.2:
            return optional(f" IN PARTITION {self.random.choice(self.table.partitions)}")
        return ""

    def delete(self) -> Change:
        before, expressions = self._mutation_scope()
        condition = f"{expressions.condition(1)} AND {expressions.condition(0)}"
        statement = f"{self.alter} DELETE{self._in_partition()} WHERE {condition}"
        if self.random.random() < 0.4:
            statement = differences.lightweight_delete(self.table.name, condition)
        return change(*before, statement)

    def update(self) -> Change | None:
        column = self._free_column(Pin.DEFINITION)
        if not column:
            return None
        before, expressions = self._mutation_scope()
        value = default_for(column.domain, self._expressions(self._stored_columns()))
        return change(*before, f"{self.alter} UPDATE {column.name} = {value} WHERE {expressions.condition(1)}")

    def update_two(self) -> Change | None:
        """Each new value is computed from the old row."""
        first, second = self._free_column(), self._free_column()
        if not first or not second or first is second:
            return None
        before, expressions = self._mutation_scope()
        inputs = self._expressions([first, second])
        assignments = listed(f"{column.name} = {default_for(column.domain, inputs)}" for column in (first, second))
        where = f"{self._in_partition()} WHERE {expressions.condition(1)}"
        return change(*before, f"{self.alter} UPDATE {assignments}{where}")

    def delete_by_subquery(self) -> Change | None:
        if self.table.rule is not Rule.KEEP:
            return None
        expressions = self._expressions(self._stored_columns())
        return change(
            f"CREATE TABLE chosen ENGINE = Memory AS SELECT id FROM {self.table.name} WHERE {expressions.condition(1)}",
            f"{self.alter} DELETE WHERE id IN (SELECT id FROM chosen WHERE id % 2 = 0)",
            "DROP TABLE chosen SYNC",
        )

    def zero_and_add(self) -> Change | None:
        """A summed row is all zeros between two mutations, and no merge has a reason to drop it."""
        if self.table.rule is not Rule.SUM or any(column.domain is MAP_KEYS for column in self.table.columns):
            return None
        zeros = ", ".join(f"{column.name} = 0" for column in self.table.columns if column not in self.table.key)
        return change(
            self.optimize,
            f"{self.alter} UPDATE {zeros} WHERE 1 SETTINGS mutations_sync = 2",
            f"{self.alter} UPDATE hits = hits + 5 WHERE 1",
        )

    def hold_mutations(self) -> Change:
        """Several changes follow a mutation that cannot be written yet."""
        if self.table.rule is not Rule.KEEP:
            return self.insert()
        statements = [either(f"SYSTEM STOP MERGES {self.table.name}", "")]
        for _ in range(4):
            makers = [self.add_column, self.delete, self.update, self.drop_column, self.rename_column, self.insert]
            if made := self.random.choice(makers)():
                statements += made.statements
        return change(*statements, either(f"SYSTEM START MERGES {self.table.name}", ""))

    def add_column(self) -> Change | None:
        if self.table.rule in (Rule.SUM, Rule.AGGREGATE):
            return None
        column = Column(f"a{next(self.numbers)}", self.domains.any())
        if self.random.random() < 0.7 or differences.has_other_default(column.domain.type):
            inputs = self._expressions(self._stored_columns(), Pin.VALUES)
            column.default = f"DEFAULT {default_for(column.domain, inputs)}"
        else:
            column.domain = column.domain.with_default()

        self.table.columns.append(column)
        return change(f"{self.alter} ADD COLUMN {column.name} {column.domain.type} {column.default}")

    def drop_column(self) -> Change | None:
        column = self._free_column()
        if not column:
            return None
        self.table.columns.remove(column)
        return change(f"{self.alter} DROP COLUMN {column.name}")

    def rename_column(self) -> Change | None:
        column = self._free_column()
        if not column:
            return None
        old_name = column.name
        column.name = f"r{next(self.numbers)}"
        return change(f"{self.alter} RENAME COLUMN {old_name} TO {column.name}")

    def clear_column(self) -> Change | None:
        column = self._free_column()
        if not column or column.default or differences.has_other_default(column.domain.type):
            return None
        column.domain = column.domain.with_default()
        return change(f"{self.alter} CLEAR COLUMN {column.name}{self._in_partition()}")

    def materialize_column(self) -> Change | None:
        """Stores a default, and then gives the column another one."""
        column = self._free_column()
        if not column or not column.default:
            return None
        column.default = f"DEFAULT {default_for(column.domain, self._expressions([]))}"
        return change(
            f"{self.alter} MATERIALIZE COLUMN {column.name}",
            f"{self.alter} MODIFY COLUMN {column.name} {column.default}",
        )

    def extend_enum(self) -> Change | None:
        enums = [column for column in self._stored_columns() if column.domain.kind == "enum"]
        if not enums or enums[0].pin or enums[0].default or "'c'" in enums[0].domain.literals:
            return None
        domain = enums[0].domain
        members = domain.base_type.removesuffix(")") + ", 'c' = 5)"
        enums[0].domain = replace(domain, base_type=members, literals=(*domain.literals, "'c'"))
        return change(f"{self.alter} MODIFY COLUMN {enums[0].name} {enums[0].domain.type}")

    def extend_key(self) -> Change | None:
        """A rollup gains a dimension."""
        table = self.table
        if table.rule not in (Rule.SUM, Rule.AGGREGATE, Rule.REPLACE) or not table.is_sorted_by_columns:
            return None
        column = Column(f"k{len(table.key)}", self.domains.string(), pin=Pin.VALUES)
        table.columns.append(column)
        table.key.append(column)
        order = ", ".join(column.name for column in table.key)
        return change(f"{self.alter} ADD COLUMN {column.name} String, MODIFY ORDER BY ({order})")

    def whole_table_command(self) -> Change:
        name = self.table.name
        if self.random.random() < 0.3:
            return change(f"TRUNCATE TABLE {name}", *self.insert().statements)
        return change(f"DETACH TABLE {name}", f"ATTACH TABLE {name}")

    def widen_column(self) -> Change | None:
        column = self._free_column()
        if not column or column.default:
            return None

        domain = column.domain
        if domain.kind == "narrow":
            domain = replace(domain, kind="wide", base_type="Int64")
        elif domain.kind == "decimal":
            domain = replace(domain, base_type="Decimal(38, 10)")
        elif domain.kind in ("wide", "enum", "uuid"):
            domain = replace(self.domains.string(), is_nullable=domain.is_nullable)
        elif domain.kind in ("float", "string", "date", "time"):
            domain = replace(domain, is_nullable=True)
        column.domain = domain
        return change(f"{self.alter} MODIFY COLUMN {column.name} {domain.type}")

    def narrow_column(self) -> Change | None:
        """To a type that may not hold the stored values, and back."""
        column = self._free_column()
        if not column or column.default or column.domain.base_type not in INTEGER_TYPES:
            return None
        if self.table.rule is not Rule.KEEP:
            return None

        narrower = replace(column.domain, base_type=self.random.choice(INTEGER_TYPES))
        modify = f"{self.alter} MODIFY COLUMN {column.name}"
        misfits = differences.misfits(self.table.name, column.name, *integer_range(narrower.base_type))
        return Change((f"{modify} {narrower.type}", f"{modify} {column.domain.type}"), refused_if=misfits)

    def partition_command(self) -> Change | None:
        if not self.table.partitions:
            return None
        name = self.table.name
        partition = f"PARTITION {self.random.choice(self.table.partitions)}"

        draw = self.random.random()
        if draw < 0.35:
            return change(f"{self.alter} DROP {partition}")
        if draw < 0.7 or self.table.rule is not Rule.KEEP:
            return change(f"{self.alter} DETACH {partition}", f"{self.alter} ATTACH {partition}")
        return change(
            f"CREATE TABLE spare AS {name}",
            f"ALTER TABLE spare ATTACH {partition} FROM {name}",
            f"{self.alter} {self.random.choice(['ATTACH', 'REPLACE'])} {partition} FROM spare",
            "DROP TABLE spare SYNC",
        )
