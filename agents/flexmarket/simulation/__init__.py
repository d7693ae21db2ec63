"""The Mesa model of a market, and the hosts and solver processes that run its agents."""

import warnings

# In a notebook, importing Mesa complains of a progress bar that flexmarket never shows.
warnings.filterwarnings("ignore", "IProgress not found")
