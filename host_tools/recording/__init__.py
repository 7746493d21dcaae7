"""From a node's packets to samples, events and files, live or offline."""
