"""How each kind of index is stored, behind the protocol in `store`, and the catalog of generations."""
