"""How a summary is estimated: plug-in, imputed or doubly robust; its bootstrap and checks."""
