"""Integrating an equation along given noise."""
