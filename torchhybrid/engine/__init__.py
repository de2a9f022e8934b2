"""How any solve runs: check, normalise, chunk, make safe, attach gradients."""
