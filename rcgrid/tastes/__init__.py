"""How coefficients are spread over people, in two forms. Nothing here knows a fit."""
