"""Faulty and missing readings: screening, stand-ins and stray stamps."""
