"""All that exists only to serve what earlier releases wrote: their import ``paths`` and pickled ``objects``."""
