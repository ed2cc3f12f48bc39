"""The library example: translations in JSON, over five shards."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

from ftsync.demo.stage import copy_example, running
from ftsync_producers.publish.sharding import shard_for

# Invented, under the DOI prefix that is set aside for examples.
TITLES = {
    "10.5555/water": {"en": "Water quality in rivers", "pt": "Qualidade da água nos rios"},
    "10.5555/rain": {"en": "Harvesting rainwater", "pt": "Captação de água da chuva"},
    "10.5555/soil": {"en": "Soil and drought", "ja": "土壌と干ばつ"},
    "10.5555/bees": {"en": "Bees in cities", "de": "Bienen in Großstädten"},
}


def show(folder: Path) -> None:
    config = copy_example("library", folder)
    shards = config.project.shards
    for year, (doi, title) in enumerate(TITLES.items(), 2020):
        with closing(sqlite3.connect(shards[shard_for(doi, len(shards))].source)) as db, db:
            db.execute(
                "INSERT INTO publications (id, title, publication_year) VALUES (?, ?, ?)",
                (doi, json.dumps(title), year),
            )
    with running(
        config, f"Library: titles in several languages, over {len(shards)} shards"
    ) as stage:
        stage.search("publication", "agua", "title", locale="pt-BR")
        stage.search("publication", "grossstadt", "title", locale="de")
        stage.search("publication", "土壌", "title", locale="ja")
        doi = "10.5555/bees"
        translate = (
            "UPDATE publications SET title = json_set(title, '$.fr', "
            "'Les abeilles en ville') WHERE id = ?"
        )
        stage.edit("Add a French title", translate, (doi,), stage.producer.shard_for(doi))
        stage.search("publication", "villes", "title", locale="fr-CA", match="words")
        stage.edit(
            "Hide it",
            "UPDATE publications SET visible = 0 WHERE id = ?",
            (doi,),
            stage.producer.shard_for(doi),
        )
        stage.search("publication", "villes", "title", locale="fr-CA", match="words")
