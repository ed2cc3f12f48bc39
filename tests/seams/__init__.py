"""A toy for each seam. Each is one module and one registration, and changes nothing else."""
