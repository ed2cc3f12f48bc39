"""The guided tour behind `ftsync demo`."""
