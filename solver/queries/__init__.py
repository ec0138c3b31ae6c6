"""Questions about spectra and plans."""
