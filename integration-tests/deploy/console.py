"""Uses the console of a real cluster in headless Chromium: console.py BINARY [SCREENSHOT.png]"""

import json
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from browser import CONTROL_ENTER, Browser, open_browser
from harness import Server, expect, local_cluster, run, step, wait_for

PASSWORD = "sésame:1"
MARKUP = '<img src=x onerror="document.title = 1"><b>x</b>'
SCHEMA = [
    "CREATE TABLE visits (ts DateTime, site String, cents UInt64) ENGINE = MergeTree PARTITION BY toYYYYMM(ts) ORDER BY ts",
    "CREATE TABLE daily (day Date, site String, visits UInt64, cents UInt64) ENGINE = SummingMergeTree ORDER BY (site, day)",
    "CREATE MATERIALIZED VIEW feed TO daily AS SELECT toDate(ts) AS day, site, 1 AS visits, cents FROM visits",
    """INSERT INTO visits SELECT toDateTime('2026-01-01 00:00:00') + number * 120,
    ['api', 'forum', 'docs', 'blog', 'shop'][toUInt8(sqrt(number % 25)) + 1], number % 997 FROM numbers(100000)""",
]
REPORT = "SELECT site, sum(visits) AS visits, sum(cents) / 100 AS revenue\nFROM daily GROUP BY site WITH TOTALS ORDER BY revenue DESC"


@contextmanager
def cluster(binary: str, folder: Path) -> Iterator[Server]:
    password = f'password_hash = "{run(binary, "hash-password", text=PASSWORD)}"'
    (folder / "config.toml").write_text(
        f'[users.admin]\nrole = "admin"\n{password}\n'
        f'[users.reader]\nrole = "read-only"\nprofile = "locked"\n{password}\n[profiles.locked]\nreadonly = 1\n'
    )
    with local_cluster(binary, folder, 2, 3, f"--config={folder}/config.toml") as server:
        server.parameters = {"user": "admin", "password": PASSWORD}
        server.wait_until_whole(6)
        yield server


def shows(page: Browser, selector: str, text: str) -> None:
    wait_for(f"{text!r} in {selector}", lambda: any(text in found for found in page.texts(selector)))


def sign_in(page: Browser, user: str, password: str, outcome: str) -> None:
    page.fill("#user", user)
    page.fill("#password", password)
    page.click("#sign-in")
    shows(page, "#who", outcome)


def ask(page: Browser, sql: str) -> list[str]:
    """Runs a statement, and gives the cells of its result."""
    page.fill("#sql", sql)
    page.click("#run")
    shows(page, "#run", "Run")
    return page.texts("#answer > :first-child td")


def resize(page: Browser, width: int, height: int) -> None:
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    page.command("/goog/cdp/execute", cmd="Emulation.setDeviceMetricsOverride", params=size)


def check_access(page: Browser) -> None:
    step("nothing shows without a password, and a reader can only read")
    shows(page, "#who", "Sign in to go on")
    sign_in(page, "admin", "wrong", "Wrong user or password")
    expect(ask(page, "SELECT 1") + page.texts("#panels *"), [])
    sign_in(page, "reader", PASSWORD, "Signed in as reader")
    expect(ask(page, "SELECT count() FROM visits"), ["100000"])
    ask(page, "DROP TABLE visits")
    shows(page, "#answer .error", "Code: ")
    sign_in(page, "admin", PASSWORD, "Signed in as admin")


def check_report(page: Browser, server: Server) -> None:
    step("a report has its table and its chart, beside the shards and the partitions")
    expect(ask(page, REPORT), [cell for line in server.query(REPORT).splitlines() if line for cell in line.split("\t")])
    widths = page.evaluate("[...document.querySelectorAll('.bar')].map(bar => bar.offsetWidth)")
    expect((len(set(widths)), widths), (5, sorted(widths, reverse=True)))
    wait_for("two leaders", lambda: sorted(page.texts("#shards td:nth-child(3)")) == ["follower"] * 4 + ["leader"] * 2)
    shows(page, "#partitions", "202603")
    for panel in ("#merges", "#mutations", "#queries"):
        shows(page, panel, "None.")


def check_values(page: Browser, server: Server) -> None:
    step("values are exact, and are never markup")
    sql = r"SELECT 18446744073709551615, toDecimal64('1234567890123456.78', 2), NULL, 'a\tb\\n', '', ['x\'y']"
    expect(ask(page, sql), ["18446744073709551615", "1234567890123456.78", "NULL", "a\tb\\n", "", r"['x\'y']"])
    expect(ask(page, f"SELECT '{MARKUP}' AS `{MARKUP}`, number FROM numbers(2)"), [MARKUP, "0", MARKUP, "1"])
    expect(page.texts("#answer img, #answer b"), [])
    for sql in (f"SELECT * FROM `{MARKUP}`", f"SELECT '{MARKUP}' FORMAT TSVRaw"):
        ask(page, sql)
        shows(page, "#answer", MARKUP)
        expect(page.texts("#answer img, #answer b"), [])

    step("an endless result is cut, but not what a statement stores; a late error is shown")
    expect(len(ask(page, "SELECT number FROM system.numbers")), 1000)
    shows(page, "#note", "The first 1000 rows")
    ask(page, f"CREATE TABLE `{MARKUP}` ENGINE = MergeTree ORDER BY n AS SELECT number AS n FROM numbers(100000)")
    expect(server.query(f"SELECT count() FROM `{MARKUP}`"), "100000")
    late = "SELECT repeat('x', 10000), throwIf(number = 300, 'late') FROM numbers(400) SETTINGS max_block_size = 10, max_threads = 1"
    expect(ask(page, late), [])
    shows(page, "#answer .error", "late")


def check_row_counts(page: Browser) -> None:
    step("totals and extremes are not counted as rows, even where a row is a blank line too")
    for sql, count, rows, totals in (
        ("SELECT count() FROM visits GROUP BY site = 'api' WITH TOTALS ORDER BY 1", 2, ["4000", "96000"], ["100000"]),
        ("SELECT arrayJoin(['', 'a']) AS s GROUP BY s WITH TOTALS ORDER BY s DESC", 2, ["a", ""], [""]),
        ("SELECT number FROM numbers(3) SETTINGS extremes = 1", 3, ["0", "1", "2"], ["0", "2"]),
    ):
        expect(ask(page, sql), rows + totals)
        expect((page.texts("#note")[0].split(" in ")[0], page.texts(".totals td")), (f"{count} rows", totals))

    ask(page, "SELECT number, count() FROM numbers(1000) GROUP BY number WITH TOTALS")
    expect((page.texts("#note")[0].split(" in ")[0], page.texts(".totals td")), ("1000 rows", ["0", "1000"]))


def check_time_series(page: Browser) -> None:
    step("a time series is a line: in the order of time, spaced by time, with a gap for NULL")
    paths = "[...document.querySelectorAll('.chart path')].map(path => path.getAttribute('d'))"
    days = "('2026-01-05', 40), ('2026-01-01', 0), ('2026-01-02', 20), ('2026-01-03', NULL)"
    ask(page, f"SELECT * FROM values('day Date, n Nullable(UInt8)', {days})")
    expect(page.evaluate(paths), ["M52.0,256.0L166.5,133.0M510.0,10.0"])
    expect(page.texts(".chart text"), ["0", "10", "20", "30", "40", "2026-01-01", "2026-01-05"])
    expect(page.texts(".bar"), [])

    ask(page, "SELECT day, site, sum(visits) AS n FROM daily GROUP BY day, site WITH TOTALS ORDER BY site, day")
    expect(page.texts(".legend span"), ["n: api", "n: blog", "n: docs", "n: forum", "n: shop"])
    expect([path.count("L") for path in page.evaluate(paths)], [138] * 5)

    ask(page, f"SELECT toDate(number % 2), '{MARKUP}', number FROM numbers(4)")
    expect((page.texts(".legend span"), page.texts("#answer img, #answer b")), ([f"number: {MARKUP}"], []))


def check_query_log(server: Server) -> None:
    step("the log has the editor's statements, and none of the panels'")
    logged = (
        "SELECT countIf(query_id LIKE 'console-panel-%'), countIf(query LIKE 'SELECT day, site%') FROM system.query_log"
    )
    expect(server.query(logged), "0\t1")


def check_running_work(page: Browser, server: Server) -> None:
    step("mutations, merges and queries show while they run, and Stop stops")
    server.query("ALTER TABLE visits ADD COLUMN slow UInt8 DEFAULT sleep(3)")
    server.query("ALTER TABLE visits UPDATE cents = 0 WHERE slow = 0")
    page.fill("#sql", f"SELECT count(), '<b>endless</b>' FROM system.numbers WHERE sleep(0.1) = 0{CONTROL_ENTER}")
    shows(page, "#merges", "visits")
    shows(page, "#mutations", "UPDATE cents")
    shows(page, "#queries", "<b>endless</b>")
    shows(page, "#partitions", MARKUP)
    expect(page.texts("#panels img, #panels b"), [])
    page.click("#run")
    shows(page, "#note", "Stopped")
    running = "SELECT count() FROM system.processes WHERE query LIKE '%end' || 'less%'"
    wait_for("the query to end", lambda: server.query(running) == "0")
    server.query("KILL MUTATION WHERE table = 'visits'")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, open_browser() as page, cluster(sys.argv[1], Path(folder)) as server:
        for sql in SCHEMA:
            server.query(sql)
        resize(page, 1000, 800)
        page.command("/url", url=f"{server.url}/console")
        check_access(page)
        check_report(page, server)
        if len(sys.argv) > 2:
            resize(page, 1000, page.evaluate("document.body.offsetHeight"))
            Path(sys.argv[2]).write_bytes(page.screenshot())
        check_values(page, server)
        check_row_counts(page)
        check_time_series(page)
        check_query_log(server)
        check_running_work(page, server)

        step("a lost node shows; the page fits a phone, and has called only its own server")
        os.kill(json.loads(Path(folder, "cluster.json").read_text())["processes"][5]["pid"], signal.SIGKILL)
        shows(page, "#shards td.error", "unreachable")
        resize(page, 400, 800)
        expect(page.evaluate("document.documentElement.scrollWidth"), 400)
        origins = page.evaluate("performance.getEntriesByType('resource').map(entry => new URL(entry.name).origin)")
        expect(set(origins), {server.url})
        expect([line for line in page.command("/se/log", type="browser") if line["source"] != "network"], [])
    step("passed")


if __name__ == "__main__":
    main()
