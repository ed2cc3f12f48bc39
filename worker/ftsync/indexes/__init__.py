"""One module for each kind of index, behind the protocol in `store`."""
