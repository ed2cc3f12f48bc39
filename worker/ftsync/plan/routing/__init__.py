"""Routes: the SQL that leads from a changed row to the keys of the entities that it affects."""
