"""Samples as rows of text: CSV, TSV and the files of the OpenBCI GUI."""
