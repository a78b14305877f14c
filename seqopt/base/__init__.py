"""Errors, argument checks, files and tables: what every stage needs."""
