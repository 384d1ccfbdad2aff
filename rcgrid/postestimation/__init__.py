"""Every quantity that follows from tastes and a design. Nothing here knows a fit."""
