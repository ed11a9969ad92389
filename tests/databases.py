"""Real databases for the exported SQL: DuckDB, SQLite, and a PostgreSQL server of the tests' own.

A test that takes the fixture `database` runs once on each:

    answer = database.run(sql, policies=frame)
"""

import os
import pwd
import shutil
import sqlite3
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path
from unittest import mock

import polars as pl

DIALECTS = ("duckdb", "sqlite", "postgres")
_SECONDS_TO_START = 60
# The shell waits for its input to close, as it does even when the tests are killed outright.
_SERVE = """
trap '' INT TERM HUP
"$1/postgres" -D "$2/data" -k "$2" -p 5432 -c listen_addresses= -c fsync=off </dev/null &
read -r _
kill -QUIT $!
wait
rm -rf "$2"
"""


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


class Database:
    """A connection. `dialect` is its name as `export` takes it."""

    dialect: str

    def __init__(self, connection):
        self.connection = connection

    def run(self, sql, **tables):
        """Load these frames as tables, and give the statement's result as a frame."""
        for name, frame in tables.items():
            self.load(name, frame)
        cursor = self.connection.execute(sql)
        names = [column[0] for column in cursor.description]
        rows = cursor.fetchall()
        return pl.DataFrame(
            [
                pl.Series(name, [row[i] for row in rows], strict=False)
                for i, name in enumerate(names)
            ]
        )

    def load(self, name, frame, types=None):
        """Make a plain table, in place of any of that name. `types` overrides SQL types."""
        frame = frame.with_columns(pl.col(pl.Categorical, pl.Enum, pl.Null).cast(pl.String))
        declared = {column: self._type(dtype) for column, dtype in frame.schema.items()}
        declared |= types or {}
        columns = ", ".join(f"{quoted(column)} {kind}" for column, kind in declared.items())
        self.connection.execute(f"DROP TABLE IF EXISTS {quoted(name)}")
        self.connection.execute(f"CREATE TABLE {quoted(name)} ({columns})")
        self._insert(quoted(name), frame)

    def _type(self, dtype):
        if dtype.is_integer():
            return "BIGINT" if dtype in (pl.Int64, pl.UInt32, pl.UInt64) else "INTEGER"
        if dtype.is_decimal():
            return f"DECIMAL({dtype.precision}, {dtype.scale})"
        return {
            pl.Float64: "DOUBLE PRECISION",
            pl.Float32: "REAL",
            pl.Boolean: "BOOLEAN",
            pl.Date: "DATE",
            pl.String: "TEXT",
        }[dtype.base_type()]


class DuckDB(Database):
    dialect = "duckdb"

    def _insert(self, table, frame):
        self.connection.register("loading", frame.to_arrow())
        self.connection.execute(f"INSERT INTO {table} SELECT * FROM loading")
        self.connection.unregister("loading")


class SQLite(Database):
    dialect = "sqlite"

    def _insert(self, table, frame):
        frame = frame.with_columns(pl.col(pl.Date, pl.Decimal).cast(pl.String))
        marks = ", ".join("?" * frame.width)
        self.connection.executemany(f"INSERT INTO {table} VALUES ({marks})", frame.iter_rows())


class PostgreSQL(Database):
    dialect = "postgres"

    def _insert(self, table, frame):
        with self.connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for row in frame.iter_rows():
                copy.write_row(row)


@contextmanager
def connect(dialect):
    """An empty database with its maker's default settings, which is gone afterwards."""
    if dialect == "duckdb":
        import duckdb

        settings = {"threads": 1, "autoinstall_known_extensions": False}
        with duckdb.connect(config=settings) as connection:
            yield DuckDB(connection)
    elif dialect == "sqlite":
        with closing(sqlite3.connect(":memory:")) as connection:
            yield SQLite(connection)
    else:
        with postgres_server() as folder, _connection(folder) as connection:
            yield PostgreSQL(connection)


def postgres_programs():
    """The folder with PostgreSQL's server, if any. Debian keeps it off the path."""
    debians = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True)
    initdb = shutil.which("initdb") or next(iter(debians), None)
    return Path(initdb).resolve().parent if initdb else None


@contextmanager
def postgres_server():
    """Start a server that listens only on a socket in a private, temporary folder."""
    programs = postgres_programs()
    # A socket's path has room for about 100 characters, and TMPDIR may be closed to "nobody".
    folder = Path(tempfile.mkdtemp(prefix="fairprice-pg-", dir="/tmp"))
    try:
        settings = {"cwd": folder, "env": {"PATH": os.defpath, "LC_ALL": "C"}}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            settings |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        options = ["--no-sync", "--auth=trust", "--username=tests", "--encoding=UTF8"]
        made = subprocess.run(
            [programs / "initdb", *options, folder / "data"],
            capture_output=True,
            text=True,
            **settings,
        )
        assert made.returncode == 0, made.stderr
        with (
            (folder / "log").open("w") as log,
            subprocess.Popen(
                ["/bin/sh", "-c", _SERVE, "sh", programs, folder],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **settings,
            ) as shell,
        ):
            try:
                yield folder
            finally:
                # A process that was forked meanwhile may hold the pipe open.
                shell.communicate(b"\n")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _connection(folder):
    import psycopg

    # PGHOSTADDR or PGSERVICE would lead to somebody's real server.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    deadline = time.monotonic() + _SECONDS_TO_START
    while True:
        try:
            with mock.patch.dict(os.environ, environment, clear=True):
                return psycopg.connect(
                    host=str(folder), port=5432, user="tests", dbname="postgres", autocommit=True
                )
        except psycopg.OperationalError:
            assert time.monotonic() < deadline, (folder / "log").read_text()
            time.sleep(0.05)
