"""Starting values, chosen by the blocks' traits."""
