"""What all kinds of index share: settings, definitions, the entity table and the `Store` interface."""
