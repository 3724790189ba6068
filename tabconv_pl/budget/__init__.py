"""Choose each layer's form within limits on cost, or within an accuracy budget."""
