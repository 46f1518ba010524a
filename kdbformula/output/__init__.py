"""Summaries, plots and the report. They format what they are given, and estimate nothing."""
