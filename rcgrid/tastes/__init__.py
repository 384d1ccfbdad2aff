"""The distribution of coefficients over people. Nothing here knows a fit."""
