"""The plots, as the data and layouts that plotly.js draws."""
