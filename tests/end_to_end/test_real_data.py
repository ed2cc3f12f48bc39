"""Public data, edited through the producer and synced by real workers."""

import pytest

from tests.helpers.harness import example, fts, json_lines, public_data

pytestmark = pytest.mark.long

TRACKS = """
    SELECT t.TrackId, t.Name, al.Title AS album, ar.Name AS artist, g.Name AS genre,
           (SELECT group_concat(Name, ' ') FROM (SELECT p.Name FROM PlaylistTrack
               JOIN Playlist p USING (PlaylistId)
                                                 WHERE TrackId = t.TrackId ORDER BY PlaylistId)) AS playlists
    FROM Track t LEFT JOIN Album al USING (AlbumId) LEFT JOIN Artist ar USING (ArtistId)
        LEFT JOIN Genre g USING (GenreId)"""


def test_chinook(make):
    project = make(
        copy=public_data("chinook") / "chinook.db", indexes={"tracks": fts(TRACKS, "TrackId")}
    )
    project.apply().start()
    project.assert_exact()
    for sql in (
        "UPDATE Artist SET Name = 'Renamedband' WHERE ArtistId = 1",
        "UPDATE Playlist SET Name = 'Everything' WHERE PlaylistId = 1",
        "UPDATE Album SET ArtistId = 1 WHERE AlbumId = 5",
        "DELETE FROM PlaylistTrack WHERE TrackId % 7 = 0",
    ):
        project.write(sql)
    assert project.producer.wait(60) == 0
    project.assert_exact()
    expected = project.rows(
        "SELECT count(*) FROM Track JOIN Album USING (AlbumId) WHERE ArtistId = 1"
    )
    assert [(project.searcher.search("tracks", "renamedband").total,)] == expected


def test_real_recipes(make):
    schema, settings = example("recipes")
    project = make(schema, **settings).apply()
    project.start()
    db = project.connect()
    for recipe in json_lines(public_data("recipes") / "recipes.jsonl"):
        with db:
            key = db.execute(
                "INSERT INTO recipes VALUES (NULL, :title, :description)", recipe
            ).lastrowid
            db.executemany(
                f"INSERT INTO ingredients VALUES (NULL, {key}, ?, ?, NULL)",
                enumerate(recipe["ingredients"]),
            )
            db.executemany(
                f"INSERT INTO steps VALUES (NULL, {key}, ?, ?)", enumerate(recipe["steps"])
            )
            for tag in recipe["tags"]:
                db.execute("INSERT OR IGNORE INTO tags (name) VALUES (?)", (tag,))
                db.execute(
                    "INSERT OR IGNORE INTO recipe_tags SELECT ?, id FROM tags WHERE name = ?",
                    (key, tag),
                )
    project.write("UPDATE tags SET name = name || 'ish'; DELETE FROM recipes WHERE id % 41 = 0")
    assert project.producer.wait(60) == 0
    project.assert_exact()
    assert project.index_rows("SELECT count(*) FROM recipes_fts") == [(400,)]


def test_init_writes_a_working_config_for_sakila(make):
    project = make(copy=public_data("sakila") / "sakila.db")
    project.path.unlink()
    project.cli("init", project.sources[0])
    assert "password" not in project.path.read_text()
    project.apply().write("UPDATE actor SET first_name = 'Zyxwv' WHERE actor_id = 1")
    project.cli("run", "--burst")
    assert (
        project.json("search", "film", "zyxwv")["total"]
        == project.rows("SELECT count(*) FROM film_actor WHERE actor_id = 1")[0][0]
    )
    project.cli("verify")
