"""Models whose hidden state is one discrete chain."""
