"""Leaderboards, figures and the HTML report."""
