"""Plots, the HTML report and exports of finished results."""
