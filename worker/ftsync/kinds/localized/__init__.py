"""`kind = "localized"`: one projection for each entity, locale and field."""
