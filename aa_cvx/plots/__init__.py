"""Figures that take and return Matplotlib axes, and self-contained HTML reports."""
