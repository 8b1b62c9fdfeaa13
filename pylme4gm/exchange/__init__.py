"""Models to and from R: merMods, the saved record and scripts."""
