"""Tune and run WeaKL forecasters."""
