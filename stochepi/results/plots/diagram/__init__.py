"""The flow diagram of a model: its arrows, where they go on the page, and the drawing."""
