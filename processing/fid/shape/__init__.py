"""The fit that gives the listed lines their values and errors, whatever shape the magnet gives them."""
