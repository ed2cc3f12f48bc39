"""Running searches on threads, within a time limit, and safely across `fork`."""
