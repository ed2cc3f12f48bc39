"""From a SELECT to what it reads, and the way from any changed row to entity keys."""
