"""The shell and the ops commands on a real terminal: python test_terminal.py path/to/tallyhouse"""

import os
import pty
import re
import select
import signal
import tempfile
import termios
import time
import unittest

from test_drivers import GRPC_PORT, PROGRAM, connect, setUpModule  # noqa: F401

PROMPT = "tallyhouse> "
CTRL_C, CTRL_D, UP = "\x03", "\x04", "\x1b[A"
ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
SHELLS = (["local"], ["client"])


class Terminal:
    def __init__(self, arguments, home):
        environment = {"HOME": home, "TERM": "xterm", "LANG": "C.UTF-8", "TALLYHOUSE_PORT": str(GRPC_PORT)}
        self.pid, self.screen = pty.fork()
        if self.pid == 0:
            termios.tcsetwinsize(0, (40, 160))
            os.execve(PROGRAM, [PROGRAM, *arguments], environment)
        self.unread = b""

    def type(self, keys):
        os.write(self.screen, keys.encode())

    def expect(self, pattern):
        """Waits for the pattern, and passes over all output up to its end."""
        deadline = time.monotonic() + 60
        while True:
            text = ESCAPES.sub("", self.unread.decode(errors="surrogateescape"))
            if found := re.search(pattern, text):
                self.unread = text[found.end() :].encode(errors="surrogateescape")
                return
            ready = select.select([self.screen], [], [], max(0, deadline - time.monotonic()))[0]
            try:
                more = os.read(self.screen, 1 << 16) if ready else b""
            except OSError:
                more = b""
            assert more and time.monotonic() < deadline, f"no {pattern!r} in {text[-2000:]!r}"
            self.unread += more

    def wait(self):
        pid, self.pid = self.pid, None
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def close(self):
        if self.pid:
            os.kill(self.pid, signal.SIGKILL)
            self.wait()
        os.close(self.screen)


class OnATerminal(unittest.TestCase):
    def home(self):
        return self.enterContext(tempfile.TemporaryDirectory())

    def start(self, arguments, home=None):
        terminal = Terminal(arguments, home or self.home())
        self.addCleanup(terminal.close)
        return terminal

    def test_lines_are_joined_completed_and_remembered(self):
        for shell in SHELLS:
            with self.subTest(shell):
                home = self.home()
                first = self.start(shell, home)
                first.expect(PROMPT)
                first.type("SELECT currentDatab\t")
                first.expect("currentDatabase")
                first.type("() AS name,\r")
                first.expect("-> ")
                first.type("6 * 7 AS n;\r")
                first.expect(r"│ default │ 42 │[\s\S]*" + PROMPT)
                first.type(CTRL_D)
                self.assertEqual(first.wait(), 0)

                second = self.start(shell, home)
                second.expect(PROMPT)
                second.type(UP + "\r")
                second.expect("│ default │ 42 │")

    def test_help_shortcuts_and_the_vertical_mark(self):
        for shell in SHELLS:
            with self.subTest(shell):
                terminal = self.start(shell)
                terminal.expect(PROMPT)
                for keys, shown in (
                    ("help", r"FROM INFILE"),
                    ("SELECT 6 * 7 AS answer, 'x' AS y\\G", r"Row 1:\s+─+\s+answer: 42\s+y: +x"),
                    ("\\l", r"│ default +│"),
                    ("\\d system.one", r"│ dummy +│ UInt8 +│"),
                    ("\\c nowhere", r"UNKNOWN_DATABASE"),
                    ("\\z", r"There is no command \\z"),
                ):
                    terminal.type(keys + "\r")
                    terminal.expect(shown + r"[\s\S]*" + PROMPT)
                terminal.type("\\q\r")
                self.assertEqual(terminal.wait(), 0)

    def test_a_long_query_shows_progress_and_ctrl_c_ends_only_it(self):
        for shell in SHELLS:
            with self.subTest(shell):
                terminal = self.start(shell)
                terminal.expect(PROMPT)
                terminal.type("CREATE TEMPORARY TABLE kept AS SELECT 6 * 7 AS n;\r")
                terminal.expect(r"Done in[\s\S]*" + PROMPT)
                terminal.type("SELECT count() FROM system.numbers WHERE sleep(0.01) = 0;\r")
                terminal.expect(r"[0-9,]+ rows read")
                terminal.type(CTRL_C)
                terminal.expect(r"QUERY_WAS_CANCELLED[\s\S]*" + PROMPT)
                terminal.type("SELECT n FROM kept;\r")
                terminal.expect("│ 42 │")

    def test_a_drop_asks_and_a_restore_shows_progress(self):
        client = self.enterContext(connect())
        client.command("CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT number AS n FROM numbers(1000)")
        client.command("ALTER TABLE t FREEZE WITH NAME 'night'")
        for answer, status, rows in (("", 1, 1000), ("y", 0, 0)):
            drop = self.start(["partition", "drop", "t", "all"])
            drop.expect(r"DROP partition all of t, with 1000 rows\? \[y/N\]")
            drop.type(answer + "\r")
            self.assertEqual((drop.wait(), client.command("SELECT count() FROM t")), (status, rows))

        # The default makes the restore last long enough to be seen.
        client.command("ALTER TABLE t ADD COLUMN pause UInt8 DEFAULT sleep(2)")
        restore = self.start(["partition", "restore", "t", "--from=night"])
        restore.expect(r"RESTORE .* of 1,000 rows[\s\S]*DATABASE +TABLE")
        self.assertEqual((restore.wait(), client.command("SELECT count() FROM t")), (0, 1000))


if __name__ == "__main__":
    unittest.main()
