-- Before SQLite 3.44, group_concat is ordered only through an ordered subquery.
SELECT
    r.id,
    r.title,
    r.description,
    (SELECT group_concat(item, ' ')
     FROM (SELECT item FROM ingredients WHERE recipe_id = r.id ORDER BY position)
    ) AS ingredient_item,
    (SELECT group_concat(notes, ' ')
     FROM (SELECT notes FROM ingredients WHERE recipe_id = r.id AND notes <> '' ORDER BY position)
    ) AS ingredient_notes,
    (SELECT group_concat(instruction, ' ')
     FROM (SELECT instruction FROM steps WHERE recipe_id = r.id ORDER BY position)
    ) AS step_instruction,
    (SELECT group_concat(name, ' ')
     FROM (SELECT t.name FROM recipe_tags rt JOIN tags t ON t.id = rt.tag_id
           WHERE rt.recipe_id = r.id ORDER BY rt.tag_id)
    ) AS tag_name
FROM recipes r;
