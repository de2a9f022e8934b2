"""The ADMM algorithms of Tsinos, Maleki, Chatzinotas and Ottersten, and the step that they share."""
