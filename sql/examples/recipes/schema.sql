CREATE TABLE recipes (
    id INTEGER PRIMARY KEY,
    title TEXT NOT NULL,
    description TEXT
);

CREATE TABLE ingredients (
    id INTEGER PRIMARY KEY,
    recipe_id INTEGER REFERENCES recipes (id) ON DELETE CASCADE ON UPDATE CASCADE,
    position INTEGER NOT NULL,
    item TEXT NOT NULL,
    notes TEXT
);
CREATE INDEX ingredients_by_recipe ON ingredients (recipe_id, position);

CREATE TABLE steps (
    id INTEGER PRIMARY KEY,
    recipe_id INTEGER REFERENCES recipes (id) ON DELETE CASCADE ON UPDATE CASCADE,
    position INTEGER NOT NULL,
    instruction TEXT NOT NULL
);
CREATE INDEX steps_by_recipe ON steps (recipe_id, position);

CREATE TABLE tags (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE
);

CREATE TABLE recipe_tags (
    recipe_id INTEGER NOT NULL REFERENCES recipes (id) ON DELETE CASCADE ON UPDATE CASCADE,
    tag_id INTEGER NOT NULL REFERENCES tags (id) ON DELETE CASCADE ON UPDATE CASCADE,
    PRIMARY KEY (recipe_id, tag_id)
) WITHOUT ROWID;
CREATE INDEX recipe_tags_by_tag ON recipe_tags (tag_id);
