"""A PostgreSQL server of its own."""

import glob
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.processes import free_port, require


class Postgres:
    def __init__(self, encoding="UTF8"):
        self.encoding = encoding
        found = require(sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb")), "PostgreSQL")
        self.bin, self.port = Path(found[-1]).parent, free_port()
        # The server refuses to run as root, and so cannot use pytest's private folders.
        self.user = "postgres" if os.geteuid() == 0 else None
        self.folder = Path(tempfile.mkdtemp(prefix="flexwatch-postgres-"))
        self.dsn = f"postgresql://flexwatch@127.0.0.1:{self.port}/postgres"

    def tool(self, name, *arguments):
        command = [self.bin / name, "-D", self.folder / "data", *arguments]
        subprocess.run(
            command, user=self.user, cwd=self.folder, check=True, stdout=subprocess.DEVNULL
        )

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self.folder}"
        self.tool("pg_ctl", "-o", options, "-l", self.folder / "log", "-w", "start")

    def stop(self):
        self.tool("pg_ctl", "-m", "immediate", "-w", "stop")

    def rows(self, query, *values):
        import psycopg

        with psycopg.connect(self.dsn, client_encoding="utf8") as connection:
            try:
                cursor = connection.execute(query, values or None)
            except psycopg.errors.UndefinedTable:
                return []
            return cursor.fetchall() if cursor.description else []

    def __enter__(self):
        if self.user:
            shutil.chown(self.folder, self.user)
        self.tool(
            "initdb",
            "-U",
            "flexwatch",
            "-A",
            "trust",
            "-E",
            self.encoding,
            "--no-locale",
            "--no-sync",
        )
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)
