"""The documented recipes, against the real libraries."""

import subprocess
import sys

import pytest
import sqlalchemy
import sqlite_utils
from sqlalchemy import orm

from tests.helpers.harness import fts


class Base(orm.DeclarativeBase):
    pass


class Note(Base):
    __tablename__ = "notes"
    id = orm.mapped_column(sqlalchemy.Integer, primary_key=True)
    body = orm.mapped_column(sqlalchemy.Text)


def bodies(project):
    project.sync()
    project.assert_exact()
    return [body for (body,) in project.index_rows("SELECT body FROM notes_fts")]


def test_sqlalchemy(notes):
    engine = sqlalchemy.create_engine(
        f"sqlite:///{notes.sources[0]}", connect_args={"factory": notes.producer.connection_factory}
    )
    with orm.Session(engine) as session:
        session.add_all([first := Note(body="a"), Note(body="b")])
        session.commit()
        assert (first.id, bodies(notes)) == (1, ["a", "b"])
        session.execute(sqlalchemy.insert(Note), [{"body": "c"}, {"body": "d"}])
        session.execute(sqlalchemy.update(Note).where(Note.id > 2).values(body="bulk"))
        session.delete(first)
        session.commit()
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as core:
        assert core.execute(
            sqlalchemy.text("DELETE FROM notes WHERE id = 4 RETURNING body")
        ).all() == [("bulk",)]
    engine.dispose()
    assert bodies(notes) == ["b", "bulk"]


def test_sqlite_utils(notes):
    db = sqlite_utils.Database(notes.connect())
    db["notes"].insert_all({"id": n, "body": "a"} for n in (1, 2))
    db["notes"].upsert({"id": 2, "body": "b"}, pk="id")
    assert bodies(notes) == ["a", "b"]
    db["notes"].transform(drop={"views"})
    db["notes"].delete(1)
    assert bodies(notes) == ["b"]


DJANGO = """
import sqlite3, subprocess, sys
import django
from django.conf import settings
from ftsync_producers import Producer

producer = Producer("ftsync.toml")
settings.configure(DATABASES={"default": {
    "ENGINE": "django.db.backends.sqlite3", "NAME": "app.db",
        "OPTIONS": {"factory": producer.connection_factory}}})
django.setup()
from django.db import connection, migrations, models, transaction
from django.db.migrations.state import ProjectState

def migrate(state, operation):
    migration = migrations.Migration("change", "app")
    migration.operations = [operation]
    with connection.schema_editor() as editor:
        state = migration.apply(state, editor)
    return state, state.apps.get_model("app", "Note")

def show():
    subprocess.run([sys.executable, "-m", "ftsync", "apply"], check=True, stdout=subprocess.DEVNULL)
    print(*(body for (body,) in sqlite3.connect("app.search.db").execute("SELECT body FROM notes_fts")))

fields = [("id", models.AutoField(primary_key=True)), ("body", models.TextField(null=True))]
state, Note = migrate(ProjectState(), migrations.CreateModel("Note", fields))
Note.objects.create(body="early")
show()
assert Note.objects.create(body="created").id == 2
Note(id=1, body="saved").save()
Note.objects.bulk_create([Note(body="bulk"), Note(body=None)])
show()
with transaction.atomic():
    assert Note.objects.filter(id__in=[1, 2]).update(body="updated") == 2
    try:
        with transaction.atomic():
            Note.objects.all().delete()
            raise KeyError
    except KeyError:
        pass
show()
state, Note = migrate(state, migrations.AlterField("Note", "body",
    models.CharField(max_length=9, default="filled")))
Note.objects.filter(id=1).delete()
show()
"""


@pytest.mark.slow
def test_django(make):
    project = make(indexes={"notes": fts("SELECT id, body FROM app_note")})
    output = subprocess.check_output([sys.executable, "-c", DJANGO], cwd=project.folder, text=True)
    assert [line.split() for line in output.splitlines()] == [
        ["early"],
        ["saved", "created", "bulk"],
        ["updated", "updated", "bulk"],
        ["updated", "bulk", "filled"],
    ]
