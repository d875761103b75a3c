"""Readers that turn what earlier releases stored into today's form."""
