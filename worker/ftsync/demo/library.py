"""The library example: translations in JSON, over five shards."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

from ftsync.demo.narrator import copy_example, running
from ftsync_producers.publish.sharding import shard_for

# These titles are invented. The DOI prefix 10.5555 is reserved for examples.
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
    heading = f"Library: titles in several languages, over {len(shards)} shards"
    with running(config, heading) as narrator:
        narrator.search("publication", "agua", "title", locale="pt-BR")
        narrator.search("publication", "grossstadt", "title", locale="de")
        narrator.search("publication", "土壌", "title", locale="ja")
        doi = "10.5555/bees"
        shard = narrator.producer.shard_for(doi)
        translate = (
            "UPDATE publications SET title = json_set(title, '$.fr', "
            "'Les abeilles en ville') WHERE id = ?"
        )
        narrator.edit("Add a French title", translate, (doi,), shard)
        narrator.search("publication", "villes", "title", locale="fr-CA", match="words")
        narrator.edit("Hide it", "UPDATE publications SET visible = 0 WHERE id = ?", (doi,), shard)
        narrator.search("publication", "villes", "title", locale="fr-CA", match="words")
