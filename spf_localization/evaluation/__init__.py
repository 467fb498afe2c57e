"""Errors against a reference, the files of a run, and its report."""
