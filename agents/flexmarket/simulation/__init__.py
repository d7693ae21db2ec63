"""The Mesa model, the hosting of agents, and results."""

import warnings

# In a notebook, importing Mesa complains of a progress bar that flexmarket never shows.
warnings.filterwarnings("ignore", "IProgress not found")
