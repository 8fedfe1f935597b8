"""The experiments of the three papers, and one on bad networks, through the public interface alone."""
