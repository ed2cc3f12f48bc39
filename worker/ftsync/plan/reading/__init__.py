"""Reading a SELECT: which tables it uses, and the equalities that join them."""
