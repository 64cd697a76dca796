"""Channels from files: those that a run file lists, or the archives' own."""
