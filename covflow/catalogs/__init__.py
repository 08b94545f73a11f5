"""Points: catalogues, their readers, survey geometry, randoms and mock generators."""
