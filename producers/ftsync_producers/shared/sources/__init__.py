"""How far the workers have got with each kind of source, as a writer that waits must know it."""
