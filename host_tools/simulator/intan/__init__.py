"""Word-level models of Intan's chips, written from the datasheets. They share nothing with the drivers."""
