"""The script that a seed stands for."""

from random import Random

import differences
from changes import Changes
from queries import Queries
from script import Step, change, either
from tables import Rule, TableMaker
from values import Domains
from views import make_lookup, make_proxy, make_view

ROUNDS = 8
QUERIES_PER_ROUND = 5


def generate(seed: int) -> list[Step]:
    random = Random(seed)
    domains = Domains(random)
    zone = random.choice(["UTC", domains.zone(), domains.zone()])
    # A Replicated table would drop an insert that happens to repeat another.
    steps: list[Step] = [change(either("SET insert_deduplicate = 0", "")), change(differences.set_session_zone(zone))]

    tables = []
    writers = []
    for index in range(random.randint(1, 2)):
        table, create = TableMaker(domains, f"t{index}", zone, is_large=index == 1 and random.random() < 0.15).make()
        writer = Changes(domains, table)
        tables.append(table)
        writers.append(writer)
        steps += [create, writer.insert(), writer.bulk_insert() if table.is_large else writer.insert()]

    for number in range(ROUNDS):
        if random.random() < 0.1:
            zone = random.choice(["UTC", domains.zone()])
            steps.append(change(differences.set_session_zone(zone)))

        writer = random.choice(writers)
        if number < 3 and writer.table.rule is Rule.KEEP and random.random() < 0.25:
            view, create = make_view(domains, f"v{number}", writer.table, zone)
            tables.append(view)
            steps += [create, writer.insert()]

        # The whole table is read after each change, so that a wrong change shows as such.
        queries = Queries(domains, tables, zone)
        steps += [writer.any(zone), queries.everything(writer.table)]
        steps += [queries.any() for _ in range(QUERIES_PER_ROUND)]

    # A proxy copies its table's columns, so it comes after the last ALTER.
    proxy, create = make_proxy(domains, "proxy", tables[0], zone)
    queries = Queries(domains, [proxy], zone)
    steps += [create, *(queries.any() for _ in range(QUERIES_PER_ROUND))]
    steps += make_lookup(domains, "lookup", tables[0], zone)
    return steps + [queries.everything(table) for table in tables]
